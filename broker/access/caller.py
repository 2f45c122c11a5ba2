"""The actor that calls hooks: on threads, in order for each client, and against a deadline."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from broker.access.hooks import ClientInfo, Hooks
from broker.access.workers import Workers
from broker.config import Settings
from broker.telemetry import Counters, QuietLog, quoted
from supervisors import Actor, Ref, Timer, handles

HOOKS = "hooks"
THREADS = 64
"""For logins, and as many again for connected clients: strangers cannot take those."""
MOST_WAITING = 10_000
GRACE = 2.0
"""Seconds that a stop waits for hooks."""
_ACCESS_HOOKS = ("authenticate", "authorize")

log = logging.getLogger("broker.hooks")


@dataclass(slots=True, eq=False)
class Call:
    """Call a hook with the client and each of `arguments`. `reply_to` gets `Called`, whatever happens."""

    hook: str
    client: ClientInfo
    arguments: Sequence[tuple[Any, ...]] = field(default=((),), repr=False)
    reply_to: Ref | None = None
    logging_in: bool = False
    since: float = 0.0
    given_up: bool = False
    name: str | None = None
    """What `principal` returned."""


@dataclass(slots=True)
class Called:
    """For each call, whether it returned True. `failed` says that one raised, or was late or left out."""

    call: Call
    verdicts: list[bool]
    failed: bool


@dataclass(slots=True)
class Switchboard:
    """What outlives a restart of the actor."""

    hooks: Hooks
    timeout: float
    counters: Counters


@dataclass(slots=True)
class _Lane:
    """One client's calls. Only `current` is with the threads; its thread moves `stamp` as it goes."""

    key: Hashable
    current: Call
    stamp: float
    waiting: deque[Call] = field(default_factory=deque)


@dataclass(slots=True)
class _Returned:
    lane: _Lane
    verdicts: list[bool]
    problems: list[str]


class _Sweep:
    pass


class _Leave:
    pass


class Caller(Actor):
    """A thread cannot be stopped, so a late call is given up on, and keeps its thread until it returns."""

    kind = "hooks"
    mailbox_size = 4_000_000

    def __init__(self, board: Switchboard) -> None:
        super().__init__()
        self._board = board
        self._logins = Workers(self.ref, "login-hook", THREADS)
        self._others = Workers(self.ref, "hook", THREADS)
        self._lanes: dict[Hashable, _Lane] = {}
        self._open = 0
        self._timer: Timer | None = None
        self._stopping = False
        self._log = QuietLog(log.name)

    @handles(Call)
    def _call(self, call: Call) -> None:
        # A login has a lane of its own, since anyone may claim a client id.
        key = call if call.logging_in else call.client.client_id
        call.since = time.monotonic()
        self._open += 1
        if self._open > MOST_WAITING and call.reply_to is None:
            self._give_up(call, f"was left out: {MOST_WAITING} calls wait")
        elif key in self._lanes:
            self._lanes[key].waiting.append(call)
        else:
            lane = self._lanes[key] = _Lane(key, call, call.since)
            self._start(lane)
        self._arm()

    def _start(self, lane: _Lane) -> None:
        call, lane.stamp = lane.current, time.monotonic()
        self._pool(call).submit(partial(_run, getattr(self._board.hooks, call.hook), lane), key=call)

    def _pool(self, call: Call) -> Workers:
        return self._logins if call.logging_in else self._others

    @handles(_Returned)
    def _returned(self, result: _Returned) -> None:
        lane = result.lane
        if self._lanes.get(lane.key) is not lane:
            return
        if not lane.current.given_up:
            self._answer(lane.current, result.verdicts, result.problems)
        self._move_on(lane)

    def _move_on(self, lane: _Lane) -> None:
        if lane.waiting:
            lane.current = lane.waiting.popleft()
            self._start(lane)
        else:
            del self._lanes[lane.key]
        if self._stopping and not self._lanes:
            self.exit()

    def _arm(self) -> None:
        if self._timer is None and self._open:
            self._timer = self.after(min(self._board.timeout / 10, 0.25), _Sweep())

    @handles(_Sweep)
    def _sweep(self, _: _Sweep) -> None:
        self._timer = None
        limit = time.monotonic() - self._board.timeout
        late = f"did not return within hook.timeout, {self._board.timeout:g} s"
        for lane in [lane for lane in self._lanes.values() if lane.stamp < limit or lane.current.given_up]:
            self._give_up(lane.current, late)
            while lane.waiting and lane.waiting[0].since < limit:
                self._give_up(lane.waiting.popleft(), f"was left out: an earlier call {late}")
            # While every thread is stuck, late calls would otherwise pile up without a bound.
            if self._pool(lane.current).withdraw(lane.current):
                self._move_on(lane)
        self._arm()

    def _give_up(self, call: Call, problem: str) -> None:
        if not call.given_up:
            call.given_up = True
            self._answer(call, [False] * len(call.arguments), [problem])

    def _answer(self, call: Call, verdicts: list[bool], problems: list[str]) -> None:
        self._open -= 1
        if problems:
            self._board.counters.hook_failures[call.hook] += len(problems)
            who = quoted(call.client.client_id)
            self._log.warning(call.hook, "the %s hook, for client %s, %s", call.hook, who, problems[0])
        if call.reply_to is not None:
            call.reply_to.signal(Called(call, verdicts, bool(problems)))

    @handles(Settings)
    def _configure(self, settings: Settings) -> None:
        self._board.timeout = settings.hook_timeout

    def on_shutdown(self) -> None:
        """The connections have ended by now, and their last calls may still wait."""
        self._stopping = True
        self.after(GRACE if self._lanes else 0, _Leave())

    @handles(_Leave)
    def _leave(self, _: _Leave) -> None:
        self.exit()

    def on_stop(self) -> None:
        if stuck := self._close(0.5):
            log.warning("%d call(s) of hooks have not returned, and their threads are left behind", stuck)

    def on_failure(self, *_: Any) -> None:
        self._close(0.0)

    def _close(self, patience: float) -> int:
        for lane in self._lanes.values():
            for call in (lane.current, *lane.waiting):
                self._give_up(call, "was left out: the hooks actor ended")
        return self._logins.close(patience) + self._others.close(patience)

    def describe(self) -> dict[str, Any]:
        return {"calls": self._open, "threads": self._logins.threads + self._others.threads}


def _run(function: Any, lane: _Lane) -> _Returned:
    """On a thread."""
    call, result = lane.current, _Returned(lane, [], [])
    for arguments in call.arguments:
        if call.given_up:
            break
        lane.stamp, verdict = time.monotonic(), False
        try:
            verdict = function(call.client, *arguments)
        except BaseException as error:  # A SystemExit too: it would end the thread without an answer.
            result.problems.append(_describe(error, tell=call.hook != "authenticate"))
        if call.hook in _ACCESS_HOOKS and not isinstance(verdict, bool | None):
            result.problems.append(f"returned a {type(verdict).__name__}, and not True or False")
        if call.hook == "principal" and isinstance(verdict, str):
            call.name = verdict
        elif call.hook == "principal" and verdict is not None and not result.problems:
            result.problems.append(f"returned a {type(verdict).__name__}, and not a text or None")
        result.verdicts.append(verdict is True)
    return result


def _describe(error: BaseException, tell: bool) -> str:
    """Without `tell`, the error's own text is left out: it may hold a password."""
    trace, place, text = error.__traceback__, "", ""
    while trace is not None:
        place = f" at {trace.tb_frame.f_code.co_filename}:{trace.tb_lineno}"
        trace = trace.tb_next
    if tell and error.args and isinstance(error.args[0], str):
        text = f": {quoted(error.args[0])}"
    return f"raised {type(error).__name__}{place}{text}"
