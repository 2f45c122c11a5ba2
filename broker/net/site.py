"""What the connections of one listener have in common, and what they tell it."""

from __future__ import annotations

from dataclasses import dataclass

from broker.config import Listener
from broker.limits.meter import Limits
from broker.limits.quota.rules import Rules
from broker.net.probe import Probe
from broker.net.transport import Transport
from broker.sessions.peer import Door
from broker.telemetry import Counters, QuietLog
from supervisors import Ref


@dataclass(frozen=True, slots=True)
class Site:
    """A connection is sent a new one when the settings change."""

    settings: Listener
    limits: Limits | None
    counters: Counters
    log: QuietLog
    listener: Ref
    router: Ref
    registry: Ref
    access: Ref
    limiters: Ref
    store: Ref | None
    door: Door
    probes: list[Probe]
    """The traces that are running. The listener keeps the list."""
    rules: Rules

    @property
    def has_quotas(self) -> bool:
        zone = self.settings.zone
        return bool(zone.conn_messages_routing or zone.overall_messages_routing or self.rules)


@dataclass(slots=True)
class Vacate:
    """The client has gone, though its connection still has packets to route."""

    connection: Ref


@dataclass(slots=True)
class Linger:
    """See this socket out."""

    transport: Transport
