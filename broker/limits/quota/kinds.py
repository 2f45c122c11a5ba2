"""What a quota measures, whom it binds, and how much it allows."""

from __future__ import annotations

import difflib
from dataclasses import dataclass
from typing import NamedTuple

from broker.telemetry import quoted

PRODUCER = "producer_byte_rate"
CONSUMER = "consumer_byte_rate"
REQUEST = "request_percentage"
MESSAGES = "message_rate"
CONNECTIONS = "max_connections"
KINDS = (PRODUCER, CONSUMER, REQUEST, MESSAGES, CONNECTIONS)
"""Those that are set for users and clients."""

CLIENT_ROUTING = "conn_messages_routing"
ZONE_ROUTING = "overall_messages_routing"
ROUTING = (CLIENT_ROUTING, ZONE_ROUTING)
"""EMQX's two, which are set for a zone. They count a message and each copy of it, and refuse the excess."""


def unknown_kind(kind: str) -> str:
    nearest = difflib.get_close_matches(kind[:100], KINDS, n=1, cutoff=0)[0]
    return f"unknown quota {quoted(kind)}; the nearest is {nearest}, of {', '.join(KINDS)}"


class Group(NamedTuple):
    """Who shares one allowance. A part that is None does not divide them."""

    user: str | None = None
    client: str | None = None
    zone: str | None = None

    def __str__(self) -> str:
        return ", ".join(
            f"{part} {quoted(name)}" for part, name in self._asdict().items() if name is not None
        )


@dataclass(frozen=True, slots=True)
class Quota:
    """One kind's allowance for one group: `rate` a second after a first `burst`. `rule` says who set it.

    REQUEST is in hundredths of a second, and for CONNECTIONS `rate` is the number.
    """

    kind: str
    group: Group
    rate: float
    burst: float
    rule: str
    smooth: bool = True
    samples: int = 11
    sample_seconds: float = 1.0

    def __str__(self) -> str:
        return f"{self.kind}={self.rate:.12g} of {self.rule}"
