"""An actor as JSON."""

from __future__ import annotations

from dataclasses import fields
from operator import attrgetter
from typing import Any

from broker.admin.rates import Rates
from broker.telemetry import QuietLog
from supervisors import Figures, Ref

_FIGURES = tuple(item.name for item in fields(Figures))
_values = attrgetter(*_FIGURES)
_log = QuietLog("broker.api", lines=1)


def gauges(ref: Ref | None) -> dict[str, Any]:
    """What an actor says of itself. One that cannot say must not hide the others."""
    if ref is None or ref.actor is None:
        return {}
    try:
        return ref.actor.describe()
    except Exception as error:
        _log.warning("describe", "actor %r cannot describe itself: %r", ref.name, error)
        return {}


def row(ref: Ref, rates: Rates | None) -> dict[str, Any]:
    found = dict(zip(_FIGURES, _values(ref.figures()), strict=True))
    found["cpu_percent"] = rates and rates.cpu_percent.get(ref.name, 0.0)
    found["message_rate"] = rates and rates.message_rate.get(ref.name, 0.0)
    found["client_id"] = None
    return found | gauges(ref)
