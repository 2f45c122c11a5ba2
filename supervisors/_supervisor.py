"""OTP's supervisor: start in order, restart by strategy within a budget, stop in reverse."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pykka.messages import _ActorStop

from supervisors import _lifecycle
from supervisors._actor import Actor, handles
from supervisors._ref import Ref
from supervisors._signals import Exited, Killed, Refused, RestartBudgetError
from supervisors._spec import Child, Restart, Strategy
from supervisors._timers import Timer


@dataclass(slots=True)
class StartChild:
    """Add a child to a running supervisor. Under `ask`, the answer is its ref.

    If it cannot start, the caller gets the error, or the sender `Undelivered`. The supervisor carries on.
    """

    spec: Child


@dataclass(slots=True)
class _Overdue:
    ref: Ref
    life: int


class Supervisor(Actor):
    """More than `max_restarts` crashes in `period` seconds crash the supervisor itself.

    A `kill` restarts the child but is not counted: the budget is there to end crash loops.
    """

    kind = "supervisor"
    mailbox_size = 1_000_000  # every child may have an exit waiting in it
    stops_together = False
    """Set it where the children are many and independent, to stop them all at once."""

    def __init__(
        self,
        strategy: Strategy = Strategy.ONE_FOR_ONE,
        children: Sequence[Child] = (),
        max_restarts: int = 10,
        period: float = 10.0,
    ) -> None:
        super().__init__()
        self.children: dict[Ref, None] = {}
        self._strategy = strategy
        self._specs = children
        self._period = period
        self._crashes: deque[float] = deque(maxlen=max_restarts + 1)
        self._to_stop: list[Ref] = []
        self._stopping: dict[Ref, Timer | None] = {}
        self._to_restart: dict[Ref, None] = {}
        self._closing = False

    @classmethod
    def spec(
        cls,
        name: str,
        strategy: Strategy,
        children: Sequence[Child],
        *,
        max_restarts: int = 10,
        period: float = 10.0,
    ) -> Child:
        """A branch of a tree. It has no deadline to stop, since each of its children has one."""
        return Child(name, cls, (strategy, children, max_restarts, period), shutdown=math.inf)

    def on_start(self) -> None:
        for spec in self._specs:
            self.start_child(spec)

    def start_child(self, spec: Child) -> Ref:
        if self._closing:
            raise RuntimeError(f"{self.ref} is stopping")
        ref = self.system.spawn(spec, self.ref)
        self.children[ref] = None
        return ref

    def on_child_gone(self, ref: Ref) -> None:
        """A child has ended and will not be restarted."""

    def on_shutdown(self) -> None:
        self._closing = True
        self._to_restart.clear()
        self._to_stop = list(self.children)
        self._advance()

    def _handle_receive(self, message: Any) -> Any:
        if message.__class__ is not StartChild:
            return super()._handle_receive(message)
        try:
            return self.start_child(message.spec)
        except BaseException as cause:
            raise Refused(f"could not start {message.spec.name!r}") from cause

    @handles(Exited)
    def _exited(self, notice: Exited) -> None:
        ref = notice.ref
        if ref not in self.children or ref.actor is not None:
            return  # from an earlier life, of the child or of this supervisor
        if ref in self._stopping:
            if (deadline := self._stopping.pop(ref)) is not None:
                deadline.cancel()
        elif ref.is_alive() and not self._closing and ref not in self._to_restart:
            self._plan_restart(ref, notice.cause)
        if ref not in self._to_restart or not ref.is_alive():
            self._forget(ref, notice.cause)
        self._advance()

    @handles(_Overdue)
    def _overdue(self, notice: _Overdue) -> None:
        if notice.ref.restarts == notice.life:
            _lifecycle.end(notice.ref, Killed(f"killed for not stopping in {notice.ref.spec.shutdown:g} s"))

    def _plan_restart(self, ref: Ref, cause: BaseException | None) -> None:
        if not isinstance(cause, Killed):
            crashes = self._crashes
            crashes.append(self.system.now)
            if len(crashes) == crashes.maxlen and crashes[-1] - crashes[0] <= self._period:
                raise RestartBudgetError(
                    f"{len(crashes)} restarts within {self._period:g} s, the last of {ref.name!r}"
                ) from cause
        if self._strategy is Strategy.ONE_FOR_ONE:
            self._to_restart[ref] = None
            return
        order = list(self.children)
        group = order if self._strategy is Strategy.ONE_FOR_ALL else order[order.index(ref) :]
        again = {
            *self._to_restart,
            *(child for child in group if child.spec.restart is not Restart.TEMPORARY),
        }
        self._to_restart = {child: None for child in order if child in again}
        self._to_stop += group
        for child in self._to_restart:
            child.recalled = True

    def _advance(self) -> None:
        """Stop the next child that must stop; when none is left, restart or exit."""
        while self._to_stop and (self.stops_together or not self._stopping):
            ref = self._to_stop.pop()
            if ref.actor is not None and ref not in self._stopping:
                patience = ref.spec.shutdown
                deadline = self.after(patience, _Overdue(ref, ref.restarts)) if patience < math.inf else None
                self._stopping[ref] = deadline
                ref.signal(_ActorStop())
        if self._stopping:
            return
        if self._closing:
            self.exit()
        while self._to_restart:
            ref = next(iter(self._to_restart))
            del self._to_restart[ref]
            if ref.is_alive() and not self._restart(ref):
                return

    def _restart(self, ref: Ref) -> bool:
        ref.restarts += 1
        self.system.restarts[ref.actor_class.kind] += 1
        # A stop that the last life did not get to was meant for that life alone.
        ref.box = [
            mail for mail in ref.box or () if not (isinstance(mail[0], _ActorStop) and mail[3] is None)
        ]
        try:
            _lifecycle.begin(ref)
        except BaseException as cause:
            _lifecycle.report(ref, cause, None)
            self.ref.signal(Exited(ref, cause))
            return False
        return True

    def _forget(self, ref: Ref, cause: BaseException | None) -> None:
        del self.children[ref]
        self._to_restart.pop(ref, None)
        _lifecycle.bury(ref, cause)
        self.on_child_gone(ref)

    def _release(self) -> None:
        cause = Killed(f"killed with its supervisor {self.ref.name!r}")
        while self.children:
            ref, _ = self.children.popitem()
            _lifecycle.end(ref, cause)
            _lifecycle.bury(ref, cause)
