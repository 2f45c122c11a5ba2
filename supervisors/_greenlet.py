"""The second kind of actor, for the few that must wait."""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic
from typing import Any

import gevent
import greenlet

from supervisors import _lifecycle
from supervisors._actor import Actor
from supervisors._system import TURN


class GreenletActor(Actor):
    """Its handlers run on a greenlet, one at a time, and may sleep, `ask` and use gevent's sockets.

    `on_start`, `on_stop` and `on_failure` run on the loop, and may not wait.
    """

    owns_greenlet = True

    def __init__(self, *_args: Any, **_kwargs: Any) -> None:
        super().__init__()
        self._greenlets: set[gevent.Greenlet[..., Any]] = set()
        self._reading = False
        if not isinstance(greenlet.gettrace(), _Meter):
            greenlet.settrace(_Meter(greenlet.gettrace()))

    def spawn(self, function: Callable[..., Any], *args: Any) -> gevent.Greenlet[..., Any]:
        """Run `function` beside the handlers. It counts as this actor's work, and ends with this life."""
        task: Any = gevent.Greenlet(function, *args)
        task.actor_ref = self.ref
        task.rawlink(self._greenlets.discard)
        self._greenlets.add(task)
        task.start()
        return task  # type: ignore[no-any-return]

    def take_mail(self) -> None:
        """The scheduler calls this in place of a turn."""
        if not self._reading:
            self._reading = True
            self.spawn(self._read_mail)

    def _read_mail(self) -> None:
        ref = self.ref
        began = monotonic()
        while ref.actor is self and ref.box:
            ref.peak = max(ref.peak, len(ref.box))
            envelope = ref.box.pop(0)
            ref.waited += monotonic() - envelope[2]
            ref.messages += 1
            try:
                self.system.deliver(ref, self, envelope)
                if not ref.box and self.on_turn_end is not None:
                    self.on_turn_end()
            except BaseException as cause:
                if ref.actor is self:
                    _lifecycle.end(ref, cause, envelope)
                else:
                    ref.bounce(envelope, cause)
                return
            if ref.leaving and ref.actor is self:
                _lifecycle.end(ref, None)
            elif monotonic() - began > TURN:
                gevent.sleep(TURN / 1000)  # sleep(0) would not let the loop poll
                began = monotonic()
        if ref.actor is self:
            ref.box = None
            self._reading = False

    def _release(self) -> None:
        for task in self._greenlets - {gevent.getcurrent()}:
            task.kill(block=False)


class _Meter:
    """Follows greenlet switches, so that an actor's CPU time leaves out waiting, and its mail has a sender."""

    def __init__(self, chained: Callable[[Any, Any], object] | None) -> None:
        self._chained = chained
        self._since = 0.0

    def __call__(self, event: Any, greenlets: Any) -> None:
        left, entered = (getattr(task, "actor_ref", None) for task in greenlets)
        now = monotonic()
        if left is not None:
            took = now - self._since
            left.cpu += took
            if took > left.system.longest_turn[0]:
                left.system.longest_turn = (took, left.name)
            left.system.current = None
        if entered is not None:
            entered.system.current = entered
            entered.system.now = now
        self._since = now
        if self._chained is not None:
            self._chained(event, greenlets)
