"""The supervisor of the limiters. It starts one when a client, a listener or a group first needs it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

from broker.limits.limiter import Acquire, Charge, Limiter, Release
from broker.limits.quota.kinds import Group
from broker.limits.quota.limiter import GroupLimiter
from broker.limits.quota.messages import Flush, HungUp, Join, Leave, Lost, Observe, Report
from broker.telemetry import Counters, QuietLog
from supervisors import Actor, Child, Ref, Restart, Supervisor, Undelivered, handles

LIMITERS = "limiters"
LISTENER_PREFIX = "\0"
"""Begins the subject of a listener's limiter. No client id can hold it."""


class Limiters(Supervisor):
    """Passes each message to the limiter that it is about, for senders that do not know that one yet."""

    mailbox_size = 4_000_000
    stops_together = True

    def __init__(self, counters: Counters) -> None:
        super().__init__()
        self._counters = counters
        self._log = QuietLog("broker.limits")
        self._by_subject: dict[str | Group, Ref] = {}
        self._subjects: dict[Ref, str | Group] = {}
        self._serial = itertools.count(1)
        # The limiters went down with the last life, and their clients must not gain by that.
        self._empty_at = self.system.now if self.ref.restarts else None

    @handles(Acquire)
    def _acquire(self, request: Acquire) -> None:
        limiter = self._find(request.subject)
        if limiter is None:
            subject = request.subject.removeprefix(LISTENER_PREFIX)
            is_client = subject == request.subject
            charge = Charge(subject, is_client, request.limits, self._empty_at)
            limiter = self._start(
                request.subject, next(self._serial) if is_client else subject, Limiter, charge
            )
        limiter.send(request)

    @handles(Join)
    def _join(self, request: Join) -> None:
        group = request.quota.group
        limiter = self._find(group)
        if limiter is None:
            limiter = self._start(group, f"group:{next(self._serial)}", GroupLimiter, group, self._empty_at)
        limiter.send(request)

    @handles(Release, Report, Leave, HungUp)
    def _pass_on(self, notice: Release | Report | Leave | HungUp) -> None:
        limiter = self._find(notice.subject if isinstance(notice, Release) else notice.quota.group)
        if limiter is not None:
            limiter.send(notice)

    @handles(Observe)
    def _observe(self, question: Observe) -> dict[str, Any] | None:
        limiter = self._find(question.quota.group)
        if limiter is None or not isinstance(limiter.actor, GroupLimiter):
            return None
        limiter.signal(Flush())
        return limiter.actor.usage_under(question.quota)

    def _find(self, subject: str | Group) -> Ref | None:
        limiter = self._by_subject.get(subject)
        return limiter if limiter is not None and limiter.is_alive() else None

    def _start(self, subject: str | Group, name: object, actor: Callable[..., Actor], *args: Any) -> Ref:
        spec = Child(f"limiter:{name}", actor, (*args, self._counters, self._log), Restart.TRANSIENT)
        limiter = self._by_subject[subject] = self.start_child(spec)
        self._subjects[limiter] = subject
        return limiter

    def on_undelivered(self, notice: Undelivered) -> None:
        request = notice.message
        if isinstance(request, Acquire):
            request.reply_to.send(notice)
        elif isinstance(request, Join):
            if notice.crashed:
                request.reply_to.send(Lost(request.quota))
            else:
                self._join(request)
        elif isinstance(request, Leave) and not notice.crashed:
            self._pass_on(request)

    def on_child_gone(self, ref: Ref) -> None:
        subject = self._subjects.pop(ref)
        if self._by_subject.get(subject) is ref:
            del self._by_subject[subject]
