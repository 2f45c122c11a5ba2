"""The actor that publishes the node's figures under $SYS/brokers."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from time import monotonic
from typing import Any

from broker.config import Settings
from broker.mqtt.packets import Message
from broker.routing.messages import ROUTER, Report
from broker.routing.system import ROOT
from broker.sessions.messages import REGISTRY
from broker.telemetry import Counters
from broker.version import __version__
from supervisors import Actor, Timer, handles

REPORTER = "sys"
_METRICS = {
    "bytes/received": "bytes_received",
    "bytes/sent": "bytes_sent",
    "messages/received": "messages_received",
    "messages/sent": "messages_sent",
    "messages/dropped/no_subscribers": "messages_unmatched",
    "client/connected": "clients_connected",
    "client/disconnected": "clients_disconnected",
}
_STATS = {
    "connections": (REGISTRY, "connected"),
    "sessions": (REGISTRY, "sessions"),
    "subscriptions": (ROUTER, "subscriptions"),
    "retained": (ROUTER, "retained"),
}


@dataclass(slots=True)
class Records:
    """What outlives a restart of the actor. `highest` has the most that any report has seen."""

    settings: Settings
    counters: Counters
    started: float = field(default_factory=monotonic)
    highest: dict[str, int] = field(default_factory=dict)


class _Due(enum.Enum):
    HEARTBEAT = enum.auto()
    FIGURES = enum.auto()


class Reporter(Actor):
    kind = "sys"

    def __init__(self, records: Records) -> None:
        super().__init__()
        self._records = records
        self._timers: dict[_Due, Timer] = {}

    def on_start(self) -> None:
        self._identify()
        for due in _Due:
            self._arm(due)

    @handles(Settings)
    def _configure(self, settings: Settings) -> None:
        before, self._records.settings = self._records.settings, settings
        for due in _Due:
            if _period(before, due) != _period(settings, due):
                self._arm(due)

    @handles(_Due)
    def _due(self, due: _Due) -> None:
        self._arm(due)
        if due is _Due.HEARTBEAT:
            uptime = int((monotonic() - self._records.started) * 1000)
            now = datetime.now(UTC).astimezone().isoformat(timespec="seconds")
            self._send({"uptime": uptime, "datetime": now})
        else:
            self._identify()
            self._send(self._stats() | self._metrics())

    def _identify(self) -> None:
        nodes = Message.make(ROOT, self._records.settings.node_name.encode(), retain=True)
        self.system.refs[ROUTER].send(Report([nodes]))
        self._send({"version": __version__, "sysdescr": "WeirMQ"}, retain=True)

    def _stats(self) -> dict[str, int]:
        values, highest = {}, self._records.highest
        for name, (owner, gauge) in _STATS.items():
            if (actor := self.system.refs[owner].actor) is not None:
                count = values[f"stats/{name}/count"] = actor.describe()[gauge]
                values[f"stats/{name}/max"] = highest[name] = max(count, highest.get(name, 0))
        return values

    def _metrics(self) -> dict[str, int]:
        counters = self._records.counters
        return {
            **{f"metrics/{topic}": getattr(counters, name) for topic, name in _METRICS.items()},
            "metrics/messages/dropped": sum(counters.dropped.values()) + counters.messages_unmatched,
            **{f"metrics/delivery/dropped/{reason}": count for reason, count in counters.dropped.items()},
        }

    def _send(self, values: Mapping[str, Any], retain: bool = False) -> None:
        prefix = f"{ROOT}/{self._records.settings.node_name}"
        messages = [
            Message.make(f"{prefix}/{key}", str(each).encode(), 0, retain) for key, each in values.items()
        ]
        self.system.refs[ROUTER].send(Report(messages))

    def _arm(self, due: _Due) -> None:
        if (timer := self._timers.pop(due, None)) is not None:
            timer.cancel()
        if period := _period(self._records.settings, due):
            self._timers[due] = self.after(period, due)

    def on_stop(self) -> None:
        for timer in self._timers.values():
            timer.cancel()

    def on_failure(self, *_: Any) -> None:
        self.on_stop()


def _period(settings: Settings, due: _Due) -> float:
    return settings.sys_heartbeat if due is _Due.HEARTBEAT else settings.sys_interval
