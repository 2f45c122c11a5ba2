"""Who a session's client is, and what the router asks before it lets one publish or receive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from broker.config import Zone

DENIED = "it is not authorized"


@dataclass(frozen=True, slots=True, eq=False)
class Identity:
    """What a login has established. `claimed` is the client's word; only `verified` may earn it anything."""

    client_id: str
    claimed: str | None
    verified: str | None
    host: str

    def record(self) -> tuple[str | None, str | None, str]:
        return self.claimed, self.verified, self.host


class Guard(Protocol):
    """One set of rules. A change of rules is a new guard. A filter comes without its share name."""

    def may_publish(self, who: Identity, zone: Zone, topic: str) -> bool: ...

    def may_subscribe(self, who: Identity, zone: Zone, topic_filter: str) -> bool: ...

    def may_receive(self, who: Identity, zone: Zone, topic_filter: str, topic: str) -> bool: ...
