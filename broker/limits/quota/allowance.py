"""One group's usage of one kind, and the delay that it earns."""

from __future__ import annotations

from broker.limits.bucket import SLACK, Bucket
from broker.limits.quota.kinds import REQUEST, Quota
from broker.limits.quota.window import Window

QUANTUM = 0.01
"""Seconds' worth of a quota that its muted connections get between them at each resume, so that a flood of
small packets does not cost a timer apiece."""
CPU_QUANTUM = 0.004
"""At 0.01, a group held to 10% of a CPU doubled its neighbours' p99."""
LENDABLE = 0.5
"""The part of the headroom that is lent. A grant's use is charged when it is reported, however long it took,
so with all of it lent a group at half its rate would go over."""


class Allowance:
    """The window gives the observed rate, and Kafka's delay. The bucket's debt gives the smooth one."""

    __slots__ = ("_bucket", "quota", "window")

    def __init__(self, quota: Quota, now: float) -> None:
        self.quota = quota
        self.window = Window(quota.samples, quota.sample_seconds)
        self._bucket = Bucket(quota.rate, quota.burst, quota.burst, now)

    def retune(self, quota: Quota, now: float) -> None:
        """What was used stays used. A lower quota does not turn what was allowed into hours of debt."""
        bucket = self._bucket
        bucket.refill(now)
        owed_for = max(0.0, -bucket.tokens / bucket.rate)
        bucket.tokens = max(quota.burst - (bucket.burst - bucket.tokens), -owed_for * quota.rate)
        bucket.rate, bucket.burst = quota.rate, quota.burst
        self.window.reshape(quota.samples, quota.sample_seconds)
        self.quota = quota

    def record(self, amount: float, now: float, since: float = 0.0) -> None:
        self.window.record(amount, now, since)
        self._bucket.refill(now)
        self._bucket.tokens -= amount
        if not self.quota.smooth:  # The window forgives in its own way; a switch must not undo that.
            self._bucket.tokens = max(0.0, self._bucket.tokens)

    def headroom(self, now: float) -> float:
        """What may still be used with no delay. Below zero, the group is over its quota."""
        if self.quota.smooth:
            return self._bucket.level(now)
        total, seconds = self.window.measure(now)
        return self.quota.rate * seconds - total

    def delay(self, now: float, used: float = 0.0, contenders: int = 1) -> float:
        """Seconds to mute a connection that has just `used` this much, one of so many that want more.

        The smooth delay is at least that connection's overdraft at its share of the rate. Otherwise the one
        with the largest packets would get the most.
        """
        quota, debt = self.quota, -self.headroom(now)
        if debt <= SLACK:
            return 0.0
        if quota.smooth:
            return max(debt, min(used, debt) * contenders) / quota.rate
        return min(debt / quota.rate, quota.sample_seconds) if quota.kind == REQUEST else debt / quota.rate

    def delay_before(self, wanted: float, now: float, used: float = 0.0, contenders: int = 1) -> float:
        """Seconds until a consumer may ask again for `wanted` bytes, of which nothing is recorded."""
        if self.quota.smooth:
            return self.delay(now, used, contenders)
        # One larger than the whole window could never fit, so it passes when that is empty.
        return max(0.0, min(wanted, self.quota.burst) - self.headroom(now) - SLACK) / self.quota.rate

    def grant(self, now: float, members: int, contenders: int = 0) -> float:
        """What one of so many connections may use before it must ask again."""
        quota = self.quota
        share = min(self.headroom(now) * LENDABLE, quota.rate * quota.sample_seconds) / members
        quantum = CPU_QUANTUM if quota.kind == REQUEST else QUANTUM
        return max(share, quota.rate * quantum / contenders if contenders else 0.0)

    def larger_grant(self, now: float, members: int, lent: float) -> float:
        """For one that has used up a grant: its share of all that may be lent, and is not yet."""
        quota, lendable = self.quota, self.headroom(now) * LENDABLE
        share = min(quota.rate * quota.sample_seconds, lendable / members, lendable - lent)
        return max(share, self.grant(now, members))

    def is_going_unused(self, now: float) -> bool:
        """Whether a sample's worth has built up, so that nobody need wait for a share of the rate."""
        quota = self.quota
        return quota.smooth and self.headroom(now) >= min(quota.burst, quota.rate * quota.sample_seconds)

    def time_to_forget(self, now: float) -> float:
        self._bucket.refill(now)
        return max(self.window.time_to_empty(now), self._bucket.time_to_fill())
