"""The timer wheel. It is told the time, and knows nothing of the loop."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import Any

TICK = 0.001
COARSEST = 256
"""Ticks. A timer may be late by 1/256 of its delay, up to this, so that long timers share slots."""


class Timer:
    """A message that is due at a time. It never fires early."""

    __slots__ = ("_slot", "_wheel", "due", "life", "message", "target")

    def __init__(self, wheel: Wheel, slot: int, due: float, target: Any, life: int, message: Any) -> None:
        self._wheel = wheel
        self._slot = slot
        self.due = due
        self.target = target
        self.life = life
        self.message = message

    def cancel(self) -> None:
        """A message that has reached the mailbox already stays there."""
        self._wheel.remove(self, self._slot)


class Wheel:
    """Only occupied slots exist, so an idle system has no tick to wake for."""

    def __init__(self) -> None:
        self._slots: dict[int, dict[Timer, None]] = {}
        self._order: list[int] = []

    def __len__(self) -> int:
        return sum(map(len, self._slots.values()))

    def add(self, now: float, delay: float, target: Any, life: int, message: Any) -> Timer:
        due = now + delay
        grain = min(COARSEST, 1 << (int(delay / TICK) >> 9).bit_length())
        number = (int(due / TICK) // grain + 1) * grain
        slot = self._slots.get(number)
        if slot is None:
            slot = self._slots[number] = {}
            heapq.heappush(self._order, number)
        timer = Timer(self, number, due, target, life, message)
        slot[timer] = None
        return timer

    def remove(self, timer: Timer, number: int) -> None:
        slot = self._slots.get(number)
        if slot is None:
            return
        slot.pop(timer, None)
        if not slot:
            del self._slots[number]
            if len(self._order) > 2 * len(self._slots) + 64:
                self._order = sorted(self._slots)

    def next_due(self) -> float:
        return self._order[0] * TICK if self._order else math.inf

    def expire(self, now: float) -> Iterator[Timer]:
        while self.next_due() <= now:
            yield from self._slots.pop(heapq.heappop(self._order), ())
