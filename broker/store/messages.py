"""The store actor's interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from broker.mqtt.packets import Message
from broker.store.changes import Change

if TYPE_CHECKING:
    from supervisors import Ref

STORE = "store"
"""The actor's name. With `store.mode = memory` there is no such actor."""
CANNOT_WRITE = "the store cannot write"


@dataclass(slots=True)
class Write:
    """Changes that are committed together or not at all, and after every earlier `Write`.

    With `reply_to`, it gets `Synced(ticket)` once these and all earlier changes are on disk.
    """

    changes: Sequence[Change]
    reply_to: Ref | None = None
    ticket: int = 0
    firm: bool = False
    """Wait for the disk even with `store.sync = interval`."""


@dataclass(slots=True)
class Synced:
    """It answers for that actor's earlier tickets too."""

    ticket: int


@dataclass(slots=True)
class Stalled:
    """To whoever waits for `Synced` while the disk fails. `Synced` still follows if it recovers."""


@dataclass(slots=True)
class Fetch:
    """Read `count` messages of a queue, counting every earlier `Write`. The answer is `Page`."""

    session: int
    position: int
    count: int
    reply_to: Ref


@dataclass(slots=True)
class Page:
    """Messages in their queue's form, with no gap. Both ends may lack what `Progress` has since passed."""

    session: int
    position: int
    messages: list[Message]


@dataclass(slots=True)
class Follow:
    """Ask for `Health`, now and at each change."""

    reply_to: Ref


@dataclass(slots=True)
class Health:
    healthy: bool
