"""Publishing without a connection, and waiting for the disk."""

from __future__ import annotations

from typing import Any

from gevent.event import AsyncResult

from broker.local.pool import PATIENCE, start
from broker.mqtt.packets import Message
from broker.routing.messages import ROUTER, Publish, Room, Routed
from broker.store.messages import STORE, Stalled, Synced, Write
from supervisors import Actor, System, Undelivered, handles

_NOT_ON_DISK = "it has taken effect, but may not survive a restart"


class NotTakenError(Exception):
    """The node cannot answer for what was asked. The text says why, and how far it got."""


def publish(system: System, message: Message) -> None:
    """Return once the message is in every queue, and on disk if it is to be kept."""
    message.packet_id = 1 if message.qos else 0  # With one, a full queue refuses it as it would a client's.
    _run(system, message)


def sync(system: System) -> bool:
    """Return once all that the store has been sent is on disk. False if the node has no store."""
    if system.whereis(STORE) is None:
        return False
    _run(system, None)
    return True


def _run(system: System, message: Message | None) -> None:
    outcome: AsyncResult[str | None] = AsyncResult()
    start(system, Errand, message, outcome)
    if (problem := outcome.get()) is not None:
        raise NotTakenError(problem)


class _Overdue:
    pass


class Errand(Actor):
    """Routes its message, if it has one, and then waits for the store. `outcome` gets None or the problem."""

    kind = "errand"

    def __init__(self, message: Message | None, outcome: AsyncResult[str | None]) -> None:
        super().__init__()
        self._message = message
        self._outcome = outcome
        self._waiting = True
        self._problem: str | None = "the router did not answer, so it may or may not have been routed"
        self._timer = self.after(PATIENCE, _Overdue())

    def on_start(self) -> None:
        self.ref.signal(Room())

    @handles(Room)
    def _try(self, _: Room) -> None:
        if not self._waiting:
            return
        self._waiting = False
        if self._message is None:
            self._sync()
        else:
            self.system.refs[ROUTER].send(Publish(self.ref, [self._message]))

    @handles(Routed)
    def _routed(self, answer: Routed) -> None:
        if answer.blocked:
            self._waiting = True
            self._problem = f"it was refused: a subscriber's queue stayed full for {PATIENCE:g} s"
        elif answer.refused:
            self._finish(f"it was refused: {answer.cause}")
        elif answer.must_sync or answer.request.messages[0].retain:
            self._sync()
        else:
            self._finish(None)

    def _sync(self) -> None:
        self._message = None
        self._problem = f"the store did not answer: {_NOT_ON_DISK}"
        if (store := self.system.whereis(STORE)) is None:
            self._finish(None)
        else:
            store.send(Write((), self.ref, firm=True))

    @handles(Synced)
    def _synced(self, _: Synced) -> None:
        self._finish(None)

    @handles(Stalled)
    def _stalled(self, _: Stalled) -> None:
        self._finish(f"the store cannot write: {_NOT_ON_DISK}")

    @handles(_Overdue)
    def _overdue(self, _: _Overdue) -> None:
        self.exit()

    def on_undelivered(self, notice: Undelivered) -> None:
        self.exit()

    def _finish(self, problem: str | None) -> None:
        self._problem = problem
        self.exit()

    def on_stop(self) -> None:
        self._timer.cancel()
        self._outcome.set(self._problem)

    def on_failure(self, *_: Any) -> None:
        self.on_stop()
