"""What the runtime itself says to actors, and the errors it raises."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from supervisors._ref import Ref

SETTLED = object()
"""A handler returns it if its message has left nothing for `on_turn_end` to do."""


class Killed(Exception):
    """The cause given for an actor that was ended from outside."""


class MailboxFullError(Exception):
    """Raised in the sender: the receiver's mailbox is at its bound."""


class Refused(Exception):
    """Raised from another error, to send the message in hand back and carry on."""


class RestartBudgetError(Exception):
    """A supervisor gave up, because its children crashed too often."""


@dataclass(slots=True)
class Down:
    """To a monitor: `ref` has ended for good. `cause` is None after an orderly stop."""

    ref: Ref
    cause: BaseException | None


@dataclass(slots=True)
class Undelivered:
    """To a sender: `message` crashed its receiver (`crashed`), or the receiver was gone."""

    message: Any
    receiver: Ref
    crashed: bool


@dataclass(slots=True)
class Exited:
    """To a supervisor: one life of a child has ended."""

    ref: Ref
    cause: BaseException | None


@dataclass(frozen=True, slots=True)
class CrashReport:
    """`message` is the type of the message in hand; its content may be secret, and is left out."""

    actor: str
    message: str | None
    cause: str
    traceback: str
    at: float
