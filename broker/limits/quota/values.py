"""The values of quotas, as an operator writes them."""

from __future__ import annotations

import re

from broker.config import ConfigError
from broker.config import values as grammars
from broker.limits.quota.kinds import CONNECTIONS, CONSUMER, KINDS, PRODUCER, REQUEST, unknown_kind
from broker.limits.quota.rules import UNLIMITED
from broker.telemetry import quoted

_NUMBER = re.compile(r"[0-9]{1,12}(\.[0-9]{1,6})?")


def parse_value(kind: str, text: str) -> float:
    """Raises ConfigError, which names the kind and the value."""
    if kind not in KINDS:
        raise ConfigError(unknown_kind(kind))
    try:
        return UNLIMITED if text.strip().lower() == "unlimited" else _parse(kind, text.strip())
    except ConfigError as error:
        raise ConfigError(f"{kind}={quoted(text)}: {error}; or write unlimited") from None


def _parse(kind: str, text: str) -> float:
    if kind in (PRODUCER, CONSUMER, CONNECTIONS):
        value = (grammars.integer(1) if kind == CONNECTIONS else grammars.size("1")).parse(text)
        assert isinstance(value, int)
        return value
    if kind == REQUEST:
        text = text.removesuffix("%")
    if not _NUMBER.fullmatch(text) or not float(text):
        unit = "percent of one CPU" if kind == REQUEST else "messages a second"
        raise ConfigError(f"expected a number above zero, in {unit}, such as 10 or 0.5")
    return float(text)
