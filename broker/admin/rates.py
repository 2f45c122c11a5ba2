"""Rates, from two readings of the totals. Nothing is read while nobody asks."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import gevent
from gevent.lock import Semaphore

from broker.admin.pacing import batches
from broker.telemetry import Counters
from supervisors import Ref, System

SHORTEST = 0.25
"""Seconds between two readings, at least. Askers within that time share one."""
FRESH = 5.0
LONGEST = 150.0


@dataclass(slots=True)
class _Reading:
    at: float
    node: dict[str, float]
    # Two tables of numbers, since a tuple for each actor would wake the garbage collector.
    cpu: dict[str, float] = field(default_factory=dict)
    messages: dict[str, int] = field(default_factory=dict)


class Rates:
    """Change per second between two readings. An actor born between them began at zero."""

    def __init__(self, old: _Reading, new: _Reading) -> None:
        self._old = old
        self._new = new
        self.at = new.at
        self.seconds = new.at - old.at

    def node(self) -> dict[str, float]:
        old = self._old.node
        return {name: (value - old.get(name, 0)) / self.seconds for name, value in self._new.node.items()}

    def cpu_percent(self, ref: Ref) -> float:
        spent = self._new.cpu.get(ref.name, 0.0) - self._old.cpu.get(ref.name, 0.0)
        return 100 * spent / self.seconds if spent > 0 else 0.0

    def message_rate(self, ref: Ref) -> float:
        handled = self._new.messages.get(ref.name, 0) - self._old.messages.get(ref.name, 0)
        return handled / self.seconds if handled > 0 else 0.0


class Sampler:
    def __init__(self, system: System, counters: Counters) -> None:
        self._system = system
        self._counters = counters
        self._turn = Semaphore()
        self._last: _Reading | None = None
        self._rates: Rates | None = None

    def measure(self, window: float = FRESH) -> Rates:
        """Rates since the last reading. If that is over `window` seconds old, over a short wait instead."""
        with self._turn:
            if self._rates and time.monotonic() - self._rates.at < SHORTEST and self._rates.seconds <= window:
                return self._rates
            old = self._last
            if old is None or time.monotonic() - old.at > window:
                old = self._read()
            gevent.sleep(max(0.0, old.at + SHORTEST - time.monotonic()))
            self._last = self._read()
            self._rates = Rates(old, self._last)
            return self._rates

    def recent(self) -> Rates | None:
        """What someone else had measured a moment ago."""
        return self._rates if self._rates and time.monotonic() - self._rates.at < FRESH else None

    def forget_if_unused(self) -> None:
        if self._last is not None and time.monotonic() - self._last.at > LONGEST:
            self._last = self._rates = None

    def _read(self) -> _Reading:
        totals = {
            name: sum(value.values()) if isinstance(value, dict) else value
            for name, value in self._counters.snapshot().items()
            if not name.endswith("_now")
        }
        totals |= {"cpu": time.process_time(), "restarts": self._system.restarts.total()}
        reading = _Reading(time.monotonic(), totals)
        cpu, messages = reading.cpu, reading.messages
        for batch in batches(list(self._system.refs.values())):
            for ref in batch:
                cpu[ref.name] = ref.cpu
                messages[ref.name] = ref.messages
        return reading
