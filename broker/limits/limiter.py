"""The limiter actor: it owns one client's buckets, and says when to resume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from broker.limits.credit import Credit
from broker.limits.episode import Episode
from broker.limits.meter import Limits, Meter
from broker.telemetry import Counters, QuietLog, quoted
from supervisors import Actor, Ref, Timer, handles


@dataclass(slots=True)
class Acquire:
    """May packets of these sizes pass? The answer is one `Resume`, at once or after a `Paused`.

    Packets that are not `counted` cost only bytes. Those that are not `patient` are refused, not delayed.
    """

    subject: str
    reply_to: Ref
    limits: Limits
    sizes: Sequence[int]
    counted: bool
    patient: bool
    credit: Credit | None


@dataclass(slots=True)
class Release:
    """The sender is gone, or its limits have changed. If it waits, it gets an empty `Resume` now."""

    subject: str
    reply_to: Ref
    credit: Credit | None


@dataclass(slots=True)
class Paused:
    rule: str


@dataclass(slots=True)
class Resume:
    """The first packets are `admitted`, or else `refused` by `rule`. With neither, ask again."""

    limiter: Ref
    admitted: int = 0
    credit: Credit | None = None
    refused: int = 0
    rule: str = ""


@dataclass(slots=True)
class Charge:
    """Whom a limiter serves. It outlives a restart; the buckets do not."""

    subject: str
    is_client: bool
    limits: Limits
    empty_at: float | None = None
    holder: Ref | None = None


class _Due:
    pass


_DUE = _Due()


class Limiter(Actor):
    """It ends once nobody holds it and its buckets are full, so that reconnecting gives no fresh burst."""

    kind = "limiter"

    def __init__(self, charge: Charge, counters: Counters, log: QuietLog) -> None:
        super().__init__()
        self._charge = charge
        self._counters = counters
        who = f"client {quoted(charge.subject)}" if charge.is_client else f"listener {charge.subject}"
        self._episode = Episode(who, counters, log)
        now = self.system.now
        self._meter = Meter(charge.limits, now, now if self.ref.restarts else charge.empty_at)
        self._timer: Timer | None = None
        self._waiting: Acquire | None = None
        self._paused_at = self._resume_at = 0.0

    def on_start(self) -> None:
        if self.ref.restarts:
            self._tidy()

    @handles(Acquire)
    def _acquire(self, request: Acquire) -> None:
        meter, now = self._meter, self.system.now
        if self._waiting is not None:
            self._end_pause(Resume(self.ref))
        self._charge.holder = request.reply_to
        if request.credit is not None:
            meter.settle(request.credit)
        if request.limits is not meter.limits:
            self._charge.limits = request.limits
            meter.retune(request.limits, now)
        if (answer := self._admit(request)) is not None:
            request.reply_to.send(answer)
            return
        delay, rule = meter.shortfall(request.sizes[0], request.counted)
        if self._episode.throttle(rule, self._describe_rule(rule), now):
            self._counters.throttled_now += self._charge.is_client
        if request.patient:
            self._waiting, self._paused_at = request, now
            request.reply_to.send(Paused(rule))
            self._wake_in(delay)
        else:
            request.reply_to.send(Resume(self.ref, refused=meter.refuse(request.sizes), rule=rule))
            self._tidy()

    @handles(Release)
    def _release_buckets(self, notice: Release) -> None:
        if notice.credit is not None:
            self._meter.settle(notice.credit)
        if self._charge.holder is notice.reply_to:
            self._charge.holder = None
            if self._waiting is not None:
                self._end_pause(Resume(self.ref))
            self._tidy()

    @handles(_Due)
    def _due(self, _: _Due) -> None:
        request = self._waiting
        if request is not None:
            answer = self._admit(request)
            if answer is None:
                self._wake_in(self._meter.shortfall(request.sizes[0], request.counted)[0])
                return
            self._end_pause(answer)
        self._tidy()

    def _admit(self, request: Acquire) -> Resume | None:
        admitted = self._meter.admit(request.sizes, request.counted, self.system.now, request.patient)
        if not admitted:
            return None
        return Resume(self.ref, admitted, self._meter.lend() if admitted == len(request.sizes) else None)

    def _end_pause(self, answer: Resume) -> None:
        assert self._waiting is not None
        self._waiting.reply_to.send(answer)
        self._waiting = None
        self._episode.resume(self._episode.rule, self._paused_at, self.system.now)

    def _tidy(self) -> None:
        """With nobody waiting: notice the end of throttling, and then the end of this limiter's use."""
        now = self.system.now
        if delay := self._episode.time_to_calm(now):
            self._wake_in(delay)
            return
        self._end_episode()
        if self._charge.holder is None and self._charge.is_client:
            if delay := self._meter.time_to_fill(now):
                self._wake_in(delay)
            else:
                self.exit()

    def _wake_in(self, delay: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._resume_at = self.system.now + delay
        self._timer = self.after(delay, _DUE)

    def _end_episode(self) -> None:
        if self._episode.end():
            self._counters.throttled_now -= self._charge.is_client

    def _describe_rule(self, rule: str) -> str:
        rate = self._meter.limits.rates()[rule]
        return f"{rule} ({rate.rate:g} a second, burst {rate.burst:g})"

    def on_stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._waiting is not None:
            self._end_pause(Resume(self.ref))
        self._end_episode()

    def on_failure(self, *_: Any) -> None:
        self.on_stop()

    def describe(self) -> dict[str, Any]:
        now, waiting = self.system.now, self._waiting
        gauges: dict[str, Any] = {
            "client_id" if self._charge.is_client else "listener": self._charge.subject,
            "rule": ", ".join(map(self._describe_rule, self._meter.limits.rates())),
            "tokens": {rule: bucket.level(now) for rule, bucket in self._meter.buckets().items()},
            "waiting": [],
        }
        if waiting is not None:
            resume_in = max(0.0, self._resume_at - now)
            gauges["waiting"] = [
                {"actor": waiting.reply_to.name, "rule": self._episode.rule, "resume_in": resume_in}
            ]
        return gauges
