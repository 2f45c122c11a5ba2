"""The asking side of a limiter, for a connection or a listener to keep."""

from __future__ import annotations

from collections.abc import Sequence

from broker.limits.credit import Credit
from broker.limits.limiter import Acquire, Release, Resume
from broker.limits.meter import Limits
from supervisors import Ref


class Permit:
    """At most one question is open at a time: the owner waits for its `Resume`."""

    __slots__ = (
        "_changed",
        "_limiter",
        "_owner",
        "_paused_at",
        "_paused_for",
        "_pool",
        "_subject",
        "credit",
        "limits",
        "rule",
    )

    def __init__(self, owner: Ref, pool: Ref, subject: str, limits: Limits | None) -> None:
        self._owner = owner
        self._pool = self._limiter = pool
        self._subject = subject
        self._paused_at = self._paused_for = 0.0
        self._changed = False
        self.limits = limits
        """None once the limits have been lifted."""
        self.credit: Credit | None = None
        self.rule: str | None = None
        """The rule that holds the owner now."""

    def request(self, sizes: Sequence[int], counted: bool, patient: bool, now: float) -> bool:
        """True if the packets may pass at once. Otherwise the limiter has been asked."""
        credit = self.credit
        if self.limits is None or (
            credit is not None and credit.spend(len(sizes), len(sizes) * counted, sum(sizes), now)
        ):
            return True
        self.credit = None
        self._limiter.send(Acquire(self._subject, self._owner, self.limits, sizes, counted, patient, credit))
        return False

    def owes(self, size: int, now: float) -> bool:
        """Bytes were served without asking. True if they have yet to be paid for."""
        if self.limits is None or self.limits.size is None:
            return False
        return self.credit is None or not self.credit.spend(1, 0, size, now)

    def paused(self, rule: str, now: float) -> None:
        self.rule, self._paused_at = rule, now

    def resumed(self, answer: Resume, now: float) -> None:
        self._limiter, self.credit = answer.limiter, answer.credit
        if self._changed:  # It was lent under the old limits.
            self.credit, self._changed = None, False
        if self.rule is not None:
            self._paused_for += now - self._paused_at
            self.rule = None

    def bounced(self, request: Acquire) -> None:
        """The limiter ended or crashed before it answered: ask again, through its supervisor."""
        self._limiter = self._pool
        self._pool.send(request)

    def release(self) -> None:
        self._limiter.send(Release(self._subject, self._owner, self.credit))
        self._limiter, self.credit = self._pool, None

    def change(self, limits: Limits | None) -> None:
        if limits != self.limits:
            self.limits, self._changed = limits, True
            self.release()

    def time_paused(self, now: float) -> float:
        return self._paused_for + (now - self._paused_at if self.rule is not None else 0.0)
