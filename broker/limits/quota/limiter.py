"""The limiter actor of one quota group: it owns the group's usage, mutes its connections and resumes them."""

from __future__ import annotations

import time
from collections import Counter, deque
from copy import deepcopy
from itertools import islice
from typing import Any

from broker.limits.episode import Episode
from broker.limits.quota.account import Account, Mute
from broker.limits.quota.allowance import QUANTUM, Allowance
from broker.limits.quota.kinds import CONNECTIONS, REQUEST, Group, Quota
from broker.limits.quota.messages import Flush, HungUp, Join, Leave, Lost, Report, Resume, Verdict
from broker.telemetry import Counters, QuietLog
from supervisors import Actor, Ref, Timer, handles

MOST_SHOWN = 100
MOST_UNSERVED = 100_000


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
        self._accounts: dict[str, Account] = {}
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
        if not member.is_alive():  # Its Leave may have come first, and found no limiter.
            self._tidy_in(0.0)
            return
        if quota != account.allowance.quota:
            account.allowance.retune(quota, now)
            account.unserved, account.will_paid_at = None, 0.0
        if quota.kind == CONNECTIONS and member not in account.members:
            ids = self._client_ids
            if request.is_new and request.client_id not in ids and len(ids) >= quota.rate:
                self._throttle(quota)
                member.send(Verdict(quota, self.ref, refused=True))
                return
            ids[request.client_id] += 1  # A takeover is not one more.
        account.members[member] = (quota, request.client_id)
        if request.is_new:
            delay = account.inherit(request.client_id, now)
        else:
            delay = account.allowance.delay(now) if request.was_muted else 0.0
        for_will = max(0.0, account.will_paid_at - now) if request.has_will else 0.0
        verdict = self._judge(account, quota, member, max(delay, for_will), None)
        verdict.bars_login = for_will > 0
        member.send(verdict)

    @handles(Report)
    def _report(self, report: Report) -> None:
        quota, now, used = report.quota, self.system.now, report.used
        account = self._account(quota)
        if quota.kind == REQUEST:  # Holding a group back is work that it causes.
            used, self._billed = used + (self.ref.cpu - self._billed) * 100, self.ref.cpu
            used *= self.system.cpu_scale
        allowance = account.allowance
        if used:
            allowance.record(used, now, report.since)
        if report.asks:
            contenders = len(account.muted) + 1
            if report.wants:
                wanted = report.wants + account.kept_from(report.reply_to)
                delay = allowance.delay_before(wanted, now, used, contenders)
            else:
                delay = allowance.delay(now, used, contenders)
            report.reply_to.send(self._judge(account, quota, report.reply_to, delay, report.wants))

    @handles(Leave)
    def _leave(self, notice: Leave) -> None:
        account, now = self._account(notice.quota), self.system.now
        if notice.used:
            account.allowance.record(notice.used, now)
        if notice.used_will:
            account.will_paid_at = now + account.allowance.delay(now)
        self._unmute(account, notice.reply_to)
        account.take_back(notice.reply_to)
        left = account.members.pop(notice.reply_to, None)
        if left is not None and notice.quota.kind == CONNECTIONS:
            self._client_ids[left[1]] -= 1
            if not self._client_ids[left[1]]:
                del self._client_ids[left[1]]
        if left is not None and notice.is_closing:
            self._bequeath(notice)
        self._tidy_in(0.0)

    @handles(HungUp)
    def _bequeath(self, notice: HungUp | Leave) -> None:
        account, now = self._accounts.get(notice.quota.kind), self.system.now
        if account is not None and (delay := account.allowance.delay(now)):
            account.unserved = account.unserved or deque(maxlen=MOST_UNSERVED)
            account.unserved.append(now + delay)

    def _account(self, quota: Quota) -> Account:
        account = self._accounts.get(quota.kind)
        if account is None:
            since = self._empty_at
            account = self._accounts[quota.kind] = Account(Allowance(quota, since or self.system.now))
            if since is not None and quota.kind != CONNECTIONS:
                account.allowance.record(quota.burst, since)
        return account

    # --- Muting

    def _judge(
        self, account: Account, quota: Quota, member: Ref, delay: float, wants: float | None
    ) -> Verdict:
        """`wants` is None for one that joins."""
        self._unmute(account, member)
        account.take_back(member)
        if not delay:
            allowance, now, members = account.allowance, self.system.now, len(account.members) or 1
            if wants is None:
                grant = allowance.grant(now, members)
            else:
                grant = allowance.larger_grant(now, members, account.lent_in_all)
            grant = account.fair_grant(member, grant, wants or 0.0, now)
            account.lend(member, quota, grant)
            return Verdict(quota, self.ref, grant)
        account.recall()
        _, client_id = account.members.get(member, (quota, ""))
        mute = Mute(quota, member, client_id, wants or 0.0, self.system.now)
        account.muted[member] = account.muted_ids[client_id] = mute
        mute.timer = self.after(delay, mute)
        self._counters.throttled_now += 1
        self._throttle(quota)
        return Verdict(quota, self.ref, delay=delay)

    @handles(Mute)
    def _due(self, mute: Mute) -> None:
        account, now = self._accounts.get(mute.quota.kind), self.system.now
        if account is None or account.muted.get(mute.member) is not mute:
            return
        allowance, wanted = account.allowance, mute.wants + account.kept_from(mute.member)
        if mute.wants and not mute.quota.smooth and (delay := allowance.delay_before(wanted, now)):
            mute.timer = self.after(delay, mute)
            return
        grant = allowance.grant(now, len(account.members) or 1, contenders=len(account.muted))
        resume = Resume(mute.quota, account.fair_grant(mute.member, grant, mute.wants, now))
        self._unmute(account, mute.member)
        if grant > mute.quota.rate * QUANTUM:
            account.lend(mute.member, mute.quota, grant)
        mute.member.send(resume)

    def _unmute(self, account: Account, member: Ref) -> None:
        mute = account.muted.pop(member, None)
        if mute is not None and mute.timer is not None:
            mute.timer.cancel()
            if account.muted_ids.get(mute.client_id) is mute:
                del account.muted_ids[mute.client_id]
            self._counters.throttled_now -= 1
            account.throttled += self.system.now - mute.since
            self._episode.resume(mute.quota.kind, mute.since, self.system.now)

    def _throttle(self, quota: Quota) -> None:
        by_entry, entry = self._counters.quota_throttled, f"{quota.kind} of {quota.rule}"
        by_entry[entry] = by_entry.get(entry, 0) + 1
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
        for account in accounts:
            # A delay that was one share of the rate among many is too long once the others have stopped.
            if account.muted and account.allowance.is_going_unused(now):
                for mute in list(account.muted.values()):
                    self._due(mute)
        if delay := self._episode.time_to_calm(now) or float(any(account.muted for account in accounts)):
            self._tidy_in(delay)
            return
        self._episode.end()
        for kind, account in list(self._accounts.items()):
            if account.members:
                continue
            if delay := account.allowance.time_to_forget(now):
                self._tidy_in(delay)
            else:
                del self._accounts[kind]
        if not self._accounts:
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

    # --- Gauges

    def describe(self) -> dict[str, Any]:
        now, accounts = time.monotonic(), self._accounts
        mutes = [mute for account in accounts.values() for mute in islice(account.muted.values(), MOST_SHOWN)]
        return {
            "group": str(self._group),
            "members": self._group._asdict(),
            "rule": ", ".join(str(account.allowance.quota) for account in accounts.values()),
            "tokens": {
                kind: each.allowance.headroom(now) for kind, each in accounts.items() if kind != CONNECTIONS
            },
            "quotas": [self._usage(account, account.allowance) for account in accounts.values()],
            "waiting": [
                {"actor": mute.member.name, "rule": mute.quota.kind, "resume_in": mute.time_left(now)}
                for mute in mutes
            ],
        }

    @handles(Flush)
    def _gather(self, order: Flush) -> None:
        for member in {member for account in self._accounts.values() for member in account.lent}:
            member.signal(order)

    def usage_under(self, quota: Quota) -> dict[str, Any] | None:
        """A gauge. A group without connections has not heard of a change of its quota."""
        if (account := self._accounts.get(quota.kind)) is None:
            return None
        allowance = account.allowance
        if allowance.quota != quota:
            allowance = deepcopy(allowance)
            allowance.retune(quota, self.system.now)
        return self._usage(account, allowance)

    def _usage(self, account: Account, allowance: Allowance) -> dict[str, Any]:
        quota, now, mutes = allowance.quota, time.monotonic(), account.muted.values()
        observed = len(self._client_ids) if quota.kind == CONNECTIONS else allowance.window.rate(now)
        return {
            "kind": quota.kind,
            "quota": quota.rate,
            "rule": quota.rule,
            "observed": observed,
            "used_percent": 100 * observed / quota.rate,
            "delay": max([allowance.delay(now), *(mute.time_left(now) for mute in mutes)]),
            "connections": len(account.members),
            "muted": len(mutes),
            "throttled": account.throttled + sum([now - mute.since for mute in mutes]),
        }
