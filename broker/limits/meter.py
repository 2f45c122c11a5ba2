"""One client's buckets, and the verdict that they give on a batch of packets."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from broker.config import Rate
from broker.limits.bucket import SLACK, Bucket
from broker.limits.credit import Credit


@dataclass(frozen=True, slots=True)
class Limits:
    """`count` bounds packets or connections, and `size` their bytes. `count_rule` names the first."""

    count: Rate | None
    size: Rate | None
    active_n: int
    count_rule: str = "publish_limit"

    def rates(self) -> dict[str, Rate]:
        named = ((self.count_rule, self.count), (SIZE_RULE, self.size))
        return {rule: rate for rule, rate in named if rate is not None}


SIZE_RULE = "rate_limit"


class Meter:
    """The buckets start full, or as if they had been emptied at `empty_at`."""

    def __init__(self, limits: Limits, now: float, empty_at: float | None = None) -> None:
        self.limits = limits
        self._count = _retuned(None, limits.count, now)
        self._size = _retuned(None, limits.size, now)
        if empty_at is not None:
            for bucket in self.buckets().values():
                bucket.tokens, bucket.updated = 0.0, empty_at

    def buckets(self) -> dict[str, Bucket]:
        named = ((self.limits.count_rule, self._count), (SIZE_RULE, self._size))
        return {rule: bucket for rule, bucket in named if bucket is not None}

    def retune(self, limits: Limits, now: float) -> None:
        """A bucket keeps its tokens, so no change of settings hands out a fresh burst."""
        self.limits = limits
        self._count = _retuned(self._count, limits.count, now)
        self._size = _retuned(self._size, limits.size, now)

    def settle(self, credit: Credit) -> None:
        """Charge what passed on credit, each part at the time when it did."""
        log = credit.spent
        for bucket, costs in ((self._count, log[1::3]), (self._size, log[2::3])):
            if bucket is not None:
                for at, cost in zip(log[::3], costs, strict=True):
                    bucket.refill(at)
                    bucket.tokens -= cost

    def admit(self, sizes: Sequence[int], counted: bool, now: float, patient: bool = True) -> int:
        """Charge for as many of the first packets as the buckets cover, and return their number.

        Packets that are not `counted` cost only bytes. One that is not `patient` cannot save up, so if it is
        larger than the bucket it passes when that is full, and leaves a debt.
        """
        admitted = len(sizes)
        count, size = self._count if counted else None, self._size
        if count is not None:
            count.refill(now)
            admitted = min(admitted, max(0, int(count.tokens + SLACK)))
        if size is not None:
            size.refill(now)
            size.aim(sizes[0] if patient else 0)
            cost = sum(sizes if admitted == len(sizes) else sizes[:admitted])
            if admitted and not size.covers(cost):
                admitted = bisect_right(list(accumulate(sizes[:admitted])), size.tokens + SLACK)
                if not admitted and not patient and size.covers(size.burst):
                    admitted = 1
                cost = sum(sizes[:admitted])
            if admitted:
                size.tokens -= cost
                size.aim(0)
        if count is not None:
            count.tokens -= admitted
        return admitted

    def shortfall(self, packet_size: int, counted: bool) -> tuple[float, str]:
        """After `admit` gave none: the longest delay for the first packet, and the rule behind it."""
        by_count = self._count.delay(1) if counted and self._count else 0.0
        by_size = self._size.delay(packet_size) if self._size else 0.0
        return (by_count, self.limits.count_rule) if by_count >= by_size else (by_size, SIZE_RULE)

    def refuse(self, sizes: Sequence[int]) -> int:
        """After `admit` gave none: how many of the first packets would fare no better."""
        if self._size is None or (self._count is not None and not self._count.covers(1)):
            return len(sizes)
        return next((at for at, size in enumerate(sizes) if self._size.covers(size)), len(sizes))

    def lend(self) -> Credit:
        """What may pass before the next check. Tokens only grow meanwhile, so it is always covered."""
        count = self._count.tokens + SLACK if self._count else math.inf
        size = self._size.tokens + SLACK if self._size else math.inf
        return Credit(self.limits.active_n, count, size)

    def time_to_fill(self, now: float) -> float:
        buckets = self.buckets().values()
        for bucket in buckets:
            bucket.refill(now)
        return max((bucket.time_to_fill() for bucket in buckets), default=0.0)


def _retuned(bucket: Bucket | None, rate: Rate | None, now: float) -> Bucket | None:
    if rate is None:
        return None
    if bucket is None:
        return Bucket(rate.rate, rate.burst, rate.burst, now)
    bucket.refill(now)
    bucket.rate, bucket.burst = rate.rate, rate.burst
    bucket.aim(bucket.goal)
    return bucket
