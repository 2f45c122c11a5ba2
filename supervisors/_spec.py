"""A supervision tree, as data."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from supervisors._actor import Actor


class Restart(enum.Enum):
    """When a child is started again: always, only after a crash, or never."""

    PERMANENT = "permanent"
    TRANSIENT = "transient"
    TEMPORARY = "temporary"


class Strategy(enum.Enum):
    """Who restarts with a child: nobody, every sibling, or the siblings started after it."""

    ONE_FOR_ONE = "one_for_one"
    ONE_FOR_ALL = "one_for_all"
    REST_FOR_ONE = "rest_for_one"


@dataclass(slots=True)
class Child:
    """How to start an actor. Every life gets the same `args`, so state in them outlives a crash."""

    name: str
    actor: Callable[..., Actor]
    args: tuple[Any, ...] = ()
    restart: Restart = Restart.PERMANENT
    shutdown: float = 5.0
    """Seconds that it gets to stop, before it is killed."""

    def restarts_after(self, cause: BaseException | None) -> bool:
        return self.restart is Restart.PERMANENT or (self.restart is Restart.TRANSIENT and cause is not None)
