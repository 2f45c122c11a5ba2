"""The token bucket."""

from __future__ import annotations

from dataclasses import dataclass

SLACK = 1e-7
"""Tokens forgiven, so that rounding never holds a client that is exactly at its limit."""


@dataclass(slots=True)
class Bucket:
    """`burst` tokens, refilled at `rate` a second.

    `goal` is the cost of a packet that waits. It lifts the brim, so that one larger than the bucket can
    save up, and is paid for before it passes.
    """

    rate: float
    burst: float
    tokens: float
    updated: float
    goal: float = 0.0

    def level(self, now: float) -> float:
        tokens = self.tokens + (now - self.updated) * self.rate
        brim = self.burst if self.burst > self.goal else self.goal
        return tokens if tokens < brim else brim

    def refill(self, now: float) -> None:
        if now > self.updated:
            self.tokens = self.level(now)
            self.updated = now

    def aim(self, cost: float) -> None:
        """Save up for `cost`. What was saved for a larger packet is no burst for smaller ones."""
        self.goal = cost
        self.tokens = min(self.tokens, max(self.burst, cost))

    def covers(self, cost: float) -> bool:
        return self.tokens + SLACK >= cost

    def delay(self, cost: float) -> float:
        """Seconds until the bucket covers `cost`: (s - r) / rate."""
        return 0.0 if self.covers(cost) else (cost - self.tokens) / self.rate

    def time_to_fill(self) -> float:
        return self.delay(max(self.burst, self.goal))
