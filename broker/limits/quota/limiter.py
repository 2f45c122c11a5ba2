"""The limiter actor of one quota group: it owns the group's usage, mutes its connections and resumes them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from broker.limits.episode import Episode
from broker.limits.quota.allowance import Allowance
from broker.limits.quota.kinds import CONNECTIONS, REQUEST, Group, Quota
from broker.limits.quota.messages import Join, Leave, Lost, Report, Resume, Verdict
from broker.telemetry import Counters, QuietLog
from supervisors import Actor, Ref, Timer, handles

MOST_SHOWN = 100


@dataclass(slots=True)
class _Mute:
    """It is also the message that ends it."""

    quota: Quota
    member: Ref
    wants: float
    since: float
    timer: Timer | None = None


@dataclass(slots=True)
class _Account:
    """`unserved` has the ends of the mutes that closed connections left behind."""

    allowance: Allowance
    members: dict[Ref, tuple[Quota, str]] = field(default_factory=dict)
    muted: dict[Ref, _Mute] = field(default_factory=dict)
    unserved: list[float] = field(default_factory=list)


class _Tidy:
    pass


class GroupLimiter(Actor):
    """It ends once the group has no connection and its usage has run out, so usage survives a reconnect."""

    kind = "limiter"
    mailbox_size = 4_000_000

    def __init__(self, group: Group, empty_at: float | None, counters: Counters, log: QuietLog) -> None:
        super().__init__()
        self._group = group
        self._counters = counters
        self._empty_at = self.system.now if self.ref.restarts else empty_at
        self._episode = Episode(f"the group of {group}", counters, log)
        self._accounts: dict[str, _Account] = {}
        self._client_ids: Counter[str] = Counter()
        self._billed = self.ref.cpu
        self._timer: Timer | None = None

    def on_start(self) -> None:
        if self.ref.restarts:
            self._tidy_in(1.0)  # Its members have yet to join again.

    @handles(Join)
    def _join(self, request: Join) -> None:
        quota, member, now = request.quota, request.reply_to, self.system.now
        account = self._account(quota)
        if quota != account.allowance.quota:
            account.allowance.retune(quota, now)
            account.unserved.clear()
        if quota.kind == CONNECTIONS and member not in account.members:
            ids = self._client_ids
            if request.is_new and request.client_id not in ids and len(ids) >= quota.rate:
                self._throttle(quota)
                member.send(Verdict(quota, self.ref, refused=True))
                return
            ids[request.client_id] += 1  # A takeover is not one more.
        account.members[member] = (quota, request.client_id)
        delay = account.allowance.delay(now) if request.was_muted else 0.0
        if request.is_new and account.unserved:
            delay = max(0.0, account.unserved.pop() - now)
        self._judge(account, quota, member, delay, 0.0)

    @handles(Report)
    def _report(self, report: Report) -> None:
        quota, now, used = report.quota, self.system.now, report.used
        account = self._account(quota)
        if quota.kind == REQUEST:  # Holding a group back is work that it causes.
            used, self._billed = used + (self.ref.cpu - self._billed) * 100, self.ref.cpu
        allowance = account.allowance
        if used:
            allowance.record(used, now)
        if report.asks:
            contenders = len(account.muted) + 1
            if report.wants:
                delay = allowance.delay_before(report.wants, now, used, contenders)
            else:
                delay = allowance.delay(now, used, contenders)
            self._judge(account, quota, report.reply_to, delay, report.wants)

    @handles(Leave)
    def _leave(self, notice: Leave) -> None:
        account, now = self._account(notice.quota), self.system.now
        if notice.used:
            account.allowance.record(notice.used, now)
        self._unmute(account, notice.reply_to)
        left = account.members.pop(notice.reply_to, None)
        if left is not None and notice.quota.kind == CONNECTIONS:
            self._client_ids[left[1]] -= 1
            if not self._client_ids[left[1]]:
                del self._client_ids[left[1]]
        if left is not None and notice.is_closing and (delay := account.allowance.delay(now)):
            account.unserved = [*(end for end in account.unserved[-MOST_SHOWN:] if end > now), now + delay]
        self._tidy_in(0.0)

    def _account(self, quota: Quota) -> _Account:
        account = self._accounts.get(quota.kind)
        if account is None:
            since = self._empty_at
            account = self._accounts[quota.kind] = _Account(Allowance(quota, since or self.system.now))
            if since is not None and quota.kind != CONNECTIONS:
                account.allowance.record(quota.burst, since)
        return account

    # --- Muting

    def _judge(self, account: _Account, quota: Quota, member: Ref, delay: float, wants: float) -> None:
        self._unmute(account, member)
        if not delay:
            grant = account.allowance.grant(self.system.now, len(account.members) or 1)
            member.send(Verdict(quota, self.ref, max(grant, wants)))
            return
        mute = account.muted[member] = _Mute(quota, member, wants, self.system.now)
        mute.timer = self.after(delay, mute)
        self._counters.throttled_now += 1
        self._throttle(quota)
        member.send(Verdict(quota, self.ref, delay=delay))

    @handles(_Mute)
    def _due(self, mute: _Mute) -> None:
        account, now = self._accounts[mute.quota.kind], self.system.now
        allowance = account.allowance
        if account.muted.get(mute.member) is not mute:
            return
        if mute.wants and not mute.quota.smooth and (delay := allowance.delay_before(mute.wants, now)):
            mute.timer = self.after(delay, mute)
            return
        grant = allowance.grant(now, len(account.members) or 1, contenders=len(account.muted))
        self._unmute(account, mute.member)
        mute.member.send(Resume(mute.quota, max(grant, mute.wants)))

    def _unmute(self, account: _Account, member: Ref) -> None:
        mute = account.muted.pop(member, None)
        if mute is not None and mute.timer is not None:
            mute.timer.cancel()
            self._counters.throttled_now -= 1
            self._episode.resume(mute.quota.kind, mute.since, self.system.now)

    def _throttle(self, quota: Quota) -> None:
        if self._episode.throttle(quota.kind, quota, self.system.now):
            self._tidy_in(self._episode.time_to_calm(self.system.now))

    # --- Ending

    def _tidy_in(self, delay: float) -> None:
        if self._timer is None or self.system.now + delay < self._timer.due:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self.after(delay, _Tidy())

    @handles(_Tidy)
    def _tidy(self, _: _Tidy) -> None:
        now, accounts = self.system.now, self._accounts.values()
        self._timer = None
        if delay := self._episode.time_to_calm(now) or float(any(account.muted for account in accounts)):
            self._tidy_in(delay)
            return
        self._episode.end()
        if not any(account.members for account in accounts):
            if delay := max((account.allowance.time_to_forget(now) for account in accounts), default=0.0):
                self._tidy_in(delay)
            else:
                self.exit()

    def on_stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        for account in self._accounts.values():
            for member, (quota, _) in account.members.items():
                member.send(Lost(quota))
            for member in list(account.muted):
                self._unmute(account, member)
        self._episode.end()

    def on_failure(self, *_: Any) -> None:
        self.on_stop()

    def describe(self) -> dict[str, Any]:
        now, accounts = self.system.now, self._accounts
        mutes = [mute for account in accounts.values() for mute in list(account.muted.values())[:MOST_SHOWN]]
        return {
            "group": self._group._asdict(),
            "rule": ", ".join(str(account.allowance.quota) for account in accounts.values()),
            "tokens": {
                kind: each.allowance.headroom(now) for kind, each in accounts.items() if kind != CONNECTIONS
            },
            "quotas": [self._describe_account(account, now) for account in accounts.values()],
            "waiting": [
                {
                    "actor": mute.member.name,
                    "rule": mute.quota.kind,
                    "resume_in": max(0.0, mute.timer.due - now),
                }
                for mute in mutes
                if mute.timer is not None
            ],
        }

    def _describe_account(self, account: _Account, now: float) -> dict[str, Any]:
        allowance, quota = account.allowance, account.allowance.quota
        return {
            "kind": quota.kind,
            "quota": quota.rate,
            "rule": quota.rule,
            "observed": len(self._client_ids) if quota.kind == CONNECTIONS else allowance.window.rate(now),
            "delay": allowance.delay(now),
            "connections": len(account.members),
            "muted": len(account.muted),
        }
