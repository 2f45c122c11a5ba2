"""An actor's address, with the mailbox and the figures that outlive its restarts."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from threading import get_ident
from typing import TYPE_CHECKING, Any

import pykka
from pykka.messages import _ActorStop

from supervisors._future import Future, fail
from supervisors._signals import CrashReport, MailboxFullError, Undelivered

if TYPE_CHECKING:
    from supervisors._actor import Actor
    from supervisors._spec import Child
    from supervisors._system import System

Envelope = tuple[Any, "Ref | None", float, "pykka.Future[Any] | None"]
"""The message, its sender, when it was sent, and where its answer goes."""
Conduct = tuple[dict[type, Callable[[Any, Any], Any]], Callable[[Any], None] | None]
"""A class's handlers and its `on_turn_end`. Python looks these up slowly on the actor itself."""


@dataclass(frozen=True, slots=True)
class Figures:
    """One actor at one moment. Times are in seconds, and totals run across restarts."""

    name: str
    kind: str
    supervisor: str | None
    state: str
    mailbox: int
    mailbox_peak: int
    mailbox_age: float
    waited: float
    messages: int
    cpu: float
    restarts: int


@dataclass(frozen=True, slots=True)
class Mail:
    """A message that waits, with its sender's name and its age in seconds."""

    message: Any
    sender: str | None
    age: float


class Ref(pykka.ActorRef[Any]):
    """A `pykka.ActorRef`. `tell`, `ask`, `proxy` and `stop` work from any thread; `send` is for actors."""

    __slots__ = (
        "actor",
        "actor_class",
        "box",
        "capacity",
        "conduct",
        "cpu",
        "last_crash",
        "leaving",
        "messages",
        "monitored",
        "monitors",
        "name",
        "peak",
        "recalled",
        "restarts",
        "spec",
        "stop_waiters",
        "supervisor",
        "system",
        "waited",
    )

    def __init__(self, system: System, spec: Child, supervisor: Ref | None) -> None:
        # pykka's own __init__ wants a finished actor; a ref here exists before its first.
        self.system = system
        self.spec = spec
        self.name = spec.name
        self.supervisor = supervisor
        self.actor: Actor | None = None
        # None while it hibernates. Any list means "already due a turn", so nothing runs before it starts.
        self.box: list[Envelope] | None = []
        self.capacity = 1
        self.conduct: Conduct | None = None
        self.leaving = False
        self.recalled = False
        self.monitors: set[Ref] | None = None
        self.monitored: set[Ref] | None = None
        self.stop_waiters: tuple[pykka.Future[Any], ...] = ()
        self.last_crash: CrashReport | None = None
        self.messages = self.peak = self.restarts = 0
        self.cpu = self.waited = 0.0

    def __str__(self) -> str:
        return self.name

    # --- Sending

    def send(self, message: Any, answer: pykka.Future[Any] | None = None) -> None:
        """`tell` for the loop's own thread. If the actor is gone, the sender gets `Undelivered`."""
        box = self.box
        system = self.system
        if box is None:
            if system.asleep:
                system.wake()
            self.box = [(message, system.current, system.now, answer)]
            system.woken.append(self)
        elif len(box) < self.capacity:
            box.append(
                (message, system.current, system.now if not system.asleep else time.monotonic(), answer)
            )
        elif not self.capacity:
            self.bounce((message, system.current, 0.0, answer), None)
        else:
            # During its own turn the box still holds what it has handled, which is at most one boxful.
            self.check_room(message, len(box) - self.capacity if system.current is self else len(box))
            box.append((message, system.current, time.monotonic(), answer))

    def check_room(self, message: Any, waiting: int) -> None:
        """A full mailbox still takes a stop, or the actor that most needs one could not be stopped."""
        if waiting >= self.capacity > 0 and not isinstance(message, _ActorStop | AwaitEnd):
            raise MailboxFullError(f"the mailbox of {self} holds {self.capacity} messages")

    def signal(self, message: Any) -> None:
        """Send past the bound, and from nobody: timers, sockets and exits must always get through."""
        box = self.box
        system = self.system
        if box is None:
            if system.asleep:
                system.wake()
            self.box = [(message, None, system.now, None)]
            system.run_queue.append(self)
        elif self.capacity:
            box.append((message, None, time.monotonic(), None))

    def bounce(self, envelope: Envelope, cause: BaseException | None) -> None:
        """Tell whoever sent `envelope` that it was not handled."""
        message, sender, _, answer = envelope
        if answer is not None:
            error = pykka.ActorDeadError(f"{self} stopped before handling the message")
            error.__cause__ = cause
            fail(answer, error)
        elif sender is not None and sender is not self:
            sender.signal(Undelivered(message, self, cause is not None))

    def tell(self, message: Any) -> None:
        if not self.capacity:
            raise pykka.ActorDeadError(f"{self} not found")
        self._send_from_anywhere(message, None)

    def ask(self, message: Any, *, block: bool = True, timeout: float | None = None) -> Any:
        at_home = get_ident() == self.system.thread
        future: pykka.Future[Any] = Future() if at_home else pykka.ThreadingFuture()
        if self.capacity:
            self._send_from_anywhere(message, future)
        else:
            fail(future, pykka.ActorDeadError(f"{self} not found"))
        return future.get(timeout=timeout) if block else future

    def _send_from_anywhere(self, message: Any, answer: pykka.Future[Any] | None) -> None:
        if get_ident() == self.system.thread:
            self.send(message, answer)
        else:
            self.system.door.send(self, message, answer)

    # --- Life

    def is_alive(self) -> bool:
        """True until the actor has ended for good: a restart does not count."""
        return self.capacity > 0

    def kill(self) -> None:
        """End this life at once, as a crash would. Call it on the loop's thread."""
        self.system.kill(self)

    def figures(self) -> Figures:
        box = self.box or ()
        if self.actor is None:
            state = "restarting" if self.capacity else "stopped"
        else:
            state = "idle" if self.box is None else "runnable"
        return Figures(
            name=self.name,
            kind=self.actor_class.kind,
            supervisor=None if self.supervisor is None else self.supervisor.name,
            state=state,
            mailbox=len(box),
            mailbox_peak=max(self.peak, len(box), min(1, self.messages)),
            mailbox_age=max(0.0, time.monotonic() - box[0][2]) if box else 0.0,
            waited=self.waited,
            messages=self.messages,
            cpu=self.cpu,
            restarts=self.restarts,
        )

    def mail(self, limit: int) -> list[Mail]:
        """The oldest `limit` messages in the mailbox, which stay there."""
        now = time.monotonic()
        return [
            Mail(message, None if sender is None else sender.name, max(0.0, now - sent))
            for message, sender, sent, _ in (self.box or [])[: max(0, limit)]
        ]

    # --- The rest of pykka's contract, made on demand so that an idle actor pays nothing for it

    @property
    def actor_urn(self) -> str:  # type: ignore[override]
        return f"urn:actor:{self.name}"

    @property
    def actor_stopped(self) -> _Stopped:  # type: ignore[override]
        return _Stopped(self)

    @property
    def _actor_weakref(self) -> Callable[[], Actor | None]:  # type: ignore[override]
        return lambda: self.actor


@dataclass(slots=True)
class _Stopped:
    """Stands in for pykka's `threading.Event`, which weighs more than a whole idle actor."""

    ref: Ref

    def is_set(self) -> bool:
        return not self.ref.is_alive()

    def wait(self, timeout: float | None = None) -> bool:
        began = time.monotonic()
        while not self.is_set():
            left = None if timeout is None else max(0.0, began + timeout - time.monotonic())
            try:
                self.ref.ask(AwaitEnd(), timeout=left)
            except (pykka.Timeout, pykka.ActorDeadError):
                break
        return self.is_set()


class AwaitEnd:
    """Answered when the actor's present life ends."""
