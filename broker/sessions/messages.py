"""The registry's interface."""

from __future__ import annotations

from dataclasses import dataclass

from broker.config import Zone
from broker.mqtt.packets import Will
from broker.mqtt.reasons import Reason
from broker.sessions.peer import Peer
from broker.sessions.session import Session
from supervisors import Ref

REGISTRY = "registry"


@dataclass(slots=True)
class Open:
    """The answer is `Opened`, once any other connection of this client has let go; or `Evict`."""

    reply_to: Ref
    client_id: str
    clean_start: bool
    expiry: float
    will: Will | None
    zone: Zone
    peer: Peer


@dataclass(slots=True)
class Opened:
    """The session is the receiver's until it sends `Close`.

    With `must_sync`, CONNACK waits for the store. If that fails, only one that `adds_nothing` may go on.
    """

    session: Session
    present: bool
    must_sync: bool
    adds_nothing: bool


@dataclass(slots=True)
class Close:
    """The last word of every connection that sent `Open`. A new `expiry` replaces the one in that."""

    sender: Ref
    client_id: str
    with_will: bool
    expiry: float | None = None
    accepted: bool = True
    """False if the client never got its CONNACK."""
    reason: Reason | None = None
    """SUCCESS if the client said DISCONNECT, and None if the link was lost."""


@dataclass(slots=True)
class Evict:
    """To a connection: end now."""

    reason: Reason
    text: str
