"""A long listing that an actor makes a slice at a time, between its other work."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, TypeVar

T = TypeVar("T")
Row = dict[str, Any]
Steps = Generator[None, None, tuple[list[Row], int]]
"""It yields after each small piece of work, and returns a page and the number of rows on all pages."""

SLICE = 0.002


@dataclass(slots=True)
class Scan:
    """The answer to a request for a list. Send it back to the same actor until it is `done`."""

    steps: Steps
    rows: list[Row] = field(default_factory=list)
    total: int = 0
    done: bool = False

    def advance(self) -> None:
        until, step = monotonic() + SLICE, self.steps.__next__
        try:
            while monotonic() < until:
                step()
        except StopIteration as end:
            (self.rows, self.total), self.done = end.value, True


def page(items: Iterable[T | None], span: range, row: Callable[[T], Row], total: int | None = None) -> Steps:
    """None stands for an item that was looked at and left out. With a known `total`, it stops early."""
    rows, count = [], 0
    for item in items:
        if item is not None:
            if count in span:
                rows.append(row(item))
            count += 1
            if total is not None and count >= span.stop:
                return rows, total
        yield
    return rows, count


def ranked(items: Iterable[T | None], span: range, row: Callable[[T], Row], key: Callable[[T], int]) -> Steps:
    """Like `page`, with the highest first."""
    best: list[tuple[int, int, T]] = []
    count = 0
    for item in items:
        if item is not None:
            count += 1
            (heapq.heappush if count <= span.stop else heapq.heappushpop)(best, (key(item), -count, item))
        yield
    rows = []
    while best:
        item = heapq.heappop(best)[2]
        if len(best) >= span.start:
            rows.append(row(item))
        yield
    return rows[::-1], count
