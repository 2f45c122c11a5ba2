"""The supervisor of the limiters. It starts one for a client when that client first needs it."""

from __future__ import annotations

import itertools

from broker.limits.limiter import Acquire, Charge, Limiter, Release
from broker.telemetry import Counters, QuietLog
from supervisors import Child, Ref, Restart, Supervisor, Undelivered, handles

LIMITERS = "limiters"
LISTENER_PREFIX = "\0"
"""Begins the subject of a listener's limiter. No client id can hold it."""


class Limiters(Supervisor):
    """Passes `Acquire` and `Release` to the limiter of their subject, for senders that do not know it yet."""

    mailbox_size = 4_000_000
    stops_together = True

    def __init__(self, counters: Counters) -> None:
        super().__init__()
        self._counters = counters
        self._log = QuietLog("broker.limits")
        self._by_subject: dict[str, Ref] = {}
        self._subjects: dict[Ref, str] = {}
        self._serial = itertools.count(1)
        # The limiters went down with the last life, and their clients must not gain by that.
        self._empty_at = self.system.now if self.ref.restarts else None

    @handles(Acquire)
    def _acquire(self, request: Acquire) -> None:
        limiter = self._by_subject.get(request.subject)
        if limiter is None or not limiter.is_alive():
            limiter = self._start_limiter(request)
        limiter.send(request)

    @handles(Release)
    def _pass_release(self, notice: Release) -> None:
        if (limiter := self._by_subject.get(notice.subject)) is not None:
            limiter.send(notice)

    def _start_limiter(self, request: Acquire) -> Ref:
        subject = request.subject.removeprefix(LISTENER_PREFIX)
        is_client = subject == request.subject
        name = f"limiter:{next(self._serial) if is_client else subject}"
        args = (Charge(subject, is_client, request.limits, self._empty_at), self._counters, self._log)
        limiter = self.start_child(Child(name, Limiter, args, Restart.TRANSIENT))
        self._by_subject[request.subject] = limiter
        self._subjects[limiter] = request.subject
        return limiter

    def on_undelivered(self, notice: Undelivered) -> None:
        if isinstance(notice.message, Acquire):
            notice.message.reply_to.send(notice)

    def on_child_gone(self, ref: Ref) -> None:
        subject = self._subjects.pop(ref)
        if self._by_subject.get(subject) is ref:
            del self._by_subject[subject]
