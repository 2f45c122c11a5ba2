"""The last two minutes of the actors that matter: the node's own, and those that someone looks at."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from broker.admin.rows import gauges
from supervisors import Ref

PERIOD = 2.0
POINTS = 60
MOST_ACTORS = 100


class _Point(NamedTuple):
    at: float
    mailbox: int
    messages: int
    cpu: float
    queue: int
    memory: int
    throttled: float


class History:
    def __init__(self) -> None:
        self._points: dict[Ref, deque[_Point]] = {}
        self._wanted_at: dict[Ref, float] = {}

    def follow(self, refs: Iterable[Ref]) -> None:
        """Record these for a while. Past the bound, those wanted longest ago give way."""
        now = time.monotonic()
        for ref in refs:
            if self._wanted_at.pop(ref, None) is None:
                self._points[ref] = deque([_read(ref)], maxlen=POINTS + 1)
            self._wanted_at[ref] = now
        while len(self._wanted_at) > MOST_ACTORS:
            self._drop(next(iter(self._wanted_at)))

    def record(self) -> None:
        stale = time.monotonic() - PERIOD * POINTS
        for ref, wanted_at in list(self._wanted_at.items()):
            if wanted_at < stale or not ref.is_alive():
                self._drop(ref)
            elif time.monotonic() - self._points[ref][-1].at > PERIOD / 4:
                self._points[ref].append(_read(ref))

    def of(self, ref: Ref) -> list[dict[str, Any]]:
        """Oldest first."""
        points = list(self._points.get(ref, ()))
        now = time.monotonic()
        return [
            {
                "age": now - new.at,
                "mailbox": new.mailbox,
                "message_rate": (new.messages - old.messages) / (new.at - old.at),
                "cpu_percent": 100 * (new.cpu - old.cpu) / (new.at - old.at),
                "queue": new.queue,
                "memory": new.memory,
                "throttled": new.throttled,
            }
            for old, new in pairwise(points)
        ]

    def _drop(self, ref: Ref) -> None:
        del self._points[ref], self._wanted_at[ref]


def _read(ref: Ref) -> _Point:
    said = gauges(ref)
    queue, memory, throttled = (said.get(name) or 0 for name in ("queue", "memory", "throttled"))
    return _Point(time.monotonic(), len(ref.box or ()), ref.messages, ref.cpu, queue, memory, throttled)
