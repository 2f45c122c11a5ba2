"""A connection's side of its quotas: what it may still use unasked, and what it has yet to report."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

from broker.limits.quota.kinds import CONNECTIONS, CONSUMER, MESSAGES, PRODUCER, REQUEST, ROUTING, Quota
from broker.limits.quota.messages import Join, Leave, Lost, Report, Resume, Verdict
from broker.mqtt.packets import Message
from supervisors import Ref

REPORT_WITHIN = 1.0
"""Seconds. Use that stays within its grant is reported this late at most."""


class Flush:
    """To the connection, when a report is due."""


@dataclass(slots=True)
class Tab:
    """Seconds that other actors have worked for a connection. They only add to it, as to a counter."""

    seconds: float = 0.0


@dataclass(slots=True)
class _Line:
    """`each` is the last known cost of a message, for kinds whose cost is known only afterwards."""

    quota: Quota
    limiter: Ref
    grant: float = 0.0
    unreported: float = 0.0
    reported_at: float = 0.0
    asking: bool = True
    muted: bool = False
    each: float = 0.0
    messages: int = 0


class Member:
    """The flags sum up its lines, so that a connection which nothing holds has little to look at."""

    __slots__ = (
        "_client_id",
        "_cpu_mark",
        "_flush_due",
        "_lines",
        "_muted_at",
        "_muted_for",
        "_owner",
        "_pool",
        "asking",
        "delay",
        "holds_in",
        "holds_out",
        "refusing",
        "rule",
        "tab",
    )

    def __init__(self, owner: Ref, pool: Ref, client_id: str) -> None:
        self._owner = owner
        self._pool = pool
        self._client_id = client_id
        self._lines: dict[str, _Line] = {}
        self._flush_due = False
        self._cpu_mark = self._muted_at = self._muted_for = 0.0
        self.tab: Tab | None = None
        """Only under a REQUEST quota."""
        self.asking = self.holds_in = self.holds_out = False
        self.refusing: str | None = None
        """The quota that refuses its messages now."""
        self.rule: str | None = None
        """The kind that mutes it now."""
        self.delay = 0.0
        """The longest that it was given since its last publish."""

    # --- Membership

    def follow(self, quotas: Iterable[Quota], is_new: bool = False) -> None:
        """Take up these quotas. One that has not changed is left alone."""
        before, self._lines = self._lines, {}
        for quota in quotas:
            line = before.pop(quota.kind, None)
            if line is None or line.quota != quota:
                if line is not None:
                    self._leave(line, is_closing=False)
                self._pool.send(Join(quota, self._owner, self._client_id, is_new, bool(line and line.muted)))
                line = _Line(quota, self._pool)
            self._lines[quota.kind] = line
        for line in before.values():
            self._leave(line, is_closing=False)
        if REQUEST not in self._lines:
            self.tab = None
        elif self.tab is None:
            self.tab, self._cpu_mark = Tab(), 0.0 if is_new else self._owner.cpu
        self._sum_up()

    def close(self) -> None:
        if self.tab is not None:
            self._lines[REQUEST].unreported += self._cpu_used(self.tab)
        for line in self._lines.values():
            self._leave(line, is_closing=True)
        self._lines, self.tab = {}, None

    def _leave(self, line: _Line, is_closing: bool) -> None:
        # Through the supervisor, as a Join goes, so that neither overtakes the other.
        self._pool.send(Leave(line.quota, self._owner, line.unreported, is_closing))

    # --- What the limiters say

    def hear(self, answer: Verdict | Resume | Lost) -> str | None:
        """Return why the connection is refused, if it is."""
        line = self._lines.get(answer.quota.kind)
        if line is None or line.quota is not answer.quota:
            return None
        if isinstance(answer, Lost):
            line.limiter, line.asking, line.muted = self._pool, True, False
            self._pool.send(Join(line.quota, self._owner, self._client_id, is_new=False))
        elif isinstance(answer, Resume):
            line.grant, line.muted = answer.grant, False
        elif answer.refused:
            return f"the group of {line.quota.group} has all its connections: {line.quota}"
        else:
            line.limiter, line.grant, line.asking = answer.limiter, answer.grant, False
            line.muted = answer.delay > 0
            if line.quota.kind not in (CONSUMER, *ROUTING):
                self.delay = max(self.delay, answer.delay)
        self._sum_up()
        return None

    def _sum_up(self) -> None:
        now, lines = self._owner.system.now, self._lines.values()
        held = {
            line.quota.kind
            for line in lines
            if line.asking or (line.muted and line.quota.kind not in ROUTING)
        }
        self.asking = any(line.asking for line in lines)
        self.holds_in = bool(held - {CONSUMER, CONNECTIONS})
        self.holds_out = CONSUMER in held or REQUEST in held
        self.refusing = next(
            (str(line.quota) for line in lines if line.muted and line.quota.kind in ROUTING), None
        )
        if self.rule is not None:
            self._muted_for += now - self._muted_at
        self.rule, self._muted_at = next((line.quota.kind for line in lines if line.muted), None), now

    def time_muted(self, now: float) -> float:
        return self._muted_for + (now - self._muted_at if self.rule is not None else 0.0)

    # --- Publishing

    def passing(self, batch: Sequence[Message]) -> int:
        """How many may be routed now: those within every grant, and the one that goes over."""
        count = len(batch)
        if count > 1:
            for kind, line in self._lines.items():
                if kind == PRODUCER:
                    sizes = [message.size for message in batch]
                    if sum(sizes) > line.grant:
                        count = min(count, bisect_right(list(accumulate(sizes)), line.grant) + 1)
                elif kind == MESSAGES:
                    count = min(count, int(line.grant) + 1)
                elif kind == REQUEST or kind in ROUTING:
                    count = min(count, int(line.grant / line.each) + 1 if line.each else 1)
        return max(1, count)

    def published(self, messages: Sequence[Message], copies: int, now: float) -> None:
        self.delay = 0.0
        for kind, line in self._lines.items():
            if kind == PRODUCER:
                self._use(line, sum([message.size for message in messages]), now)
            elif kind == MESSAGES:
                self._use(line, len(messages), now)
            elif kind == REQUEST:
                line.messages += len(messages)
                self.worked(now)
            elif kind in ROUTING and messages:
                line.each = 1 + copies / len(messages)
                self._use(line, len(messages) + copies, now)

    # --- Consuming

    def may_send(self, size: int, most: int, now: float) -> int:
        """How many bytes may be delivered now, up to `most`. If not even `size`, the limiter is asked."""
        line = self._lines.get(CONSUMER)
        if self.holds_out:
            return 0
        if line is None:
            return most
        if size > line.grant:
            self._report(line, now, asks=True, wants=size)
            return 0
        return int(min(most, line.grant))

    def sent(self, size: int, now: float) -> None:
        if (line := self._lines.get(CONSUMER)) is not None:
            self._use(line, size, now)

    # --- CPU

    def worked(self, now: float) -> None:
        """Charge the connection's own turns so far, and what is on its tab."""
        assert self.tab is not None
        line = self._lines[REQUEST]
        used = self._cpu_used(self.tab)
        line.grant -= used
        line.unreported += used
        if not (line.asking or line.muted) and (line.grant < 0 or now - line.reported_at > REPORT_WITHIN):
            if line.messages:
                line.each, line.messages = line.unreported / line.messages, 0
            self._report(line, now, asks=line.grant < 0)

    def _cpu_used(self, tab: Tab) -> float:
        cpu = self._owner.cpu + tab.seconds
        used, self._cpu_mark = max(0.0, cpu - self._cpu_mark), max(cpu, self._cpu_mark)
        return used * 100

    # --- Reporting

    def _use(self, line: _Line, amount: float, now: float) -> None:
        line.grant -= amount
        line.unreported += amount
        if line.grant < 0 and line.quota.kind != CONSUMER and not line.asking:
            self._report(line, now, asks=True)
        elif now - line.reported_at > REPORT_WITHIN:
            self._report(line, now, asks=False)
        elif not self._flush_due:
            self._flush_due = True
            self._owner.system.schedule(self._owner, REPORT_WITHIN, Flush())

    def flush(self, now: float) -> None:
        self._flush_due = False
        for line in self._lines.values():
            if line.unreported and line.quota.kind != REQUEST:
                self._report(line, now, asks=False)

    def _report(self, line: _Line, now: float, asks: bool, wants: float = 0.0) -> None:
        line.limiter.send(Report(line.quota, self._owner, line.unreported, asks, wants))
        line.unreported, line.reported_at = 0.0, now
        if asks:
            line.asking = True
            self._sum_up()
