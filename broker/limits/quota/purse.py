"""What a connection may still use unasked, as plain numbers that the way of a message can afford to keep."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from broker.limits.quota.kinds import CONSUMER, MESSAGES, PRODUCER, REQUEST, Quota
from supervisors import Ref

_SLOTS = {PRODUCER: "bytes_in", MESSAGES: "messages_in", CONSUMER: "bytes_out"}


@dataclass(slots=True)
class Tab:
    """Seconds that other actors have worked for a connection. They only add to it, as to a counter."""

    seconds: float = 0.0
    untimed: int = 0
    """Lone messages since the last one that was timed."""


@dataclass(slots=True)
class Line:
    """One quota of one connection. `each` is the last known cost of a message, where that varies."""

    quota: Quota
    limiter: Ref
    grant: float = 0.0
    unreported: float = 0.0
    asking: bool = True
    delay: float = 0.0
    """What it is muted for, or else 0."""
    bars_login: bool = False
    each: float = 0.0

    @property
    def muted(self) -> bool:
        return self.delay > 0

    def use(self, amount: float) -> None:
        self.grant -= amount
        self.unreported += amount


class Purse(Tab):
    """Use is taken off these numbers, which are infinite for a kind with no quota.

    Walking the lines for each message cost 40% more CPU, so they catch up only when a number runs out.
    """

    __slots__ = ("_cpu_mark", "bytes_in", "bytes_out", "cpu_until", "messages_in")

    def __init__(self) -> None:
        super().__init__()
        self.bytes_in = self.messages_in = self.bytes_out = math.inf
        self.cpu_until = math.inf
        """The connection's CPU time, with `seconds`, at which its grant ends."""
        self._cpu_mark = 0.0

    def _collect(self, lines: Mapping[str, Line], cpu: float) -> None:
        """Charge the lines what has been used since `_fill`. `cpu` is that of the connection's own turns."""
        for kind, line in lines.items():
            if kind in _SLOTS:
                left = getattr(self, _SLOTS[kind])
                line.unreported += line.grant - left
                line.grant = left
            elif kind == REQUEST:
                line.use(max(0.0, cpu + self.seconds - self._cpu_mark) * 100)
        self._cpu_mark = max(self._cpu_mark, cpu + self.seconds)

    def _fill(self, lines: Mapping[str, Line]) -> None:
        for kind, slot in _SLOTS.items():
            setattr(self, slot, lines[kind].grant if kind in lines else math.inf)
        line = lines.get(REQUEST)
        is_spending = line is not None and not (line.asking or line.muted)
        self.cpu_until = self._cpu_mark + lines[REQUEST].grant / 100 if is_spending else math.inf
