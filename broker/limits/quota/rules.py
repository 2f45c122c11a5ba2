"""The table of quotas, and the eight levels by which a client finds its own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from broker.config import QuotaSettings, Zone
from broker.limits.quota.kinds import CLIENT_ROUTING, CONSUMER, KINDS, PRODUCER, ZONE_ROUTING, Group, Quota
from broker.telemetry import quoted

DEFAULT: Literal[True] = True
UNLIMITED = math.inf
ANONYMOUS = "ANONYMOUS"
"""The user of every unverified client, unless `quota.principal` says otherwise."""
LONGEST_GROUPED_ID = 256
"""A longer client id is not tried against `quota.client_group`: a pattern's time can grow fast."""

Part = str | Literal[True] | None
Values = Mapping[str, float]
"""By kind."""


class Entity(NamedTuple):
    """Whom an entry is for. Each part is a name, DEFAULT or absent."""

    user: Part = None
    client: Part = None

    @property
    def level(self) -> int:
        user, client = (2 if part is None else 1 if part is DEFAULT else 0 for part in self)
        return 3 * user + client + 1

    def __str__(self) -> str:
        return " and ".join(
            f"default {part}" if name is DEFAULT else f"{part} {quoted(name)}"
            for part, name in self._asdict().items()
            if name is not None
        )


def levels(user: str, client: str) -> list[Entity]:
    """Most specific first."""
    users: tuple[Part, ...] = (user, DEFAULT, None)
    clients: tuple[Part, ...] = (client, DEFAULT, None)
    return [Entity(each_user, each_client) for each_user in users for each_client in clients][:8]


class Match(NamedTuple):
    """Level 9 is a `quota.*.default` setting."""

    level: int
    rule: str
    group: Group
    value: float


@dataclass(frozen=True, slots=True)
class Rules:
    """It is never changed, so every connection can be handed the same one."""

    entries: Mapping[Entity, Values]
    settings: QuotaSettings

    def __bool__(self) -> bool:
        return bool(self.entries or self.settings.producer_default or self.settings.consumer_default)

    def client_name(self, client_id: str) -> str:
        pattern = self.settings.client_group
        if pattern is None or len(client_id) > LONGEST_GROUPED_ID or not (found := pattern.search(client_id)):
            return client_id
        return found[min(1, pattern.groups)] or client_id

    def match(self, user: str, client: str) -> dict[str, Match]:
        """For each kind, the first level that has it. A default is a template, not a common pool."""
        found: dict[str, Match] = {}
        for level, entity in enumerate(levels(user, client), 1):
            for kind, value in self.entries.get(entity, {}).items():
                if kind not in found:
                    group = Group(
                        None if entity.user is None else user, None if entity.client is None else client
                    )
                    found[kind] = Match(level, str(entity), group, value)
        for kind, key, default in (
            (PRODUCER, "quota.producer.default", self.settings.producer_default),
            (CONSUMER, "quota.consumer.default", self.settings.consumer_default),
        ):
            if default is not None:
                found.setdefault(kind, Match(9, key, Group(client=client), default))
        return {kind: found[kind] for kind in KINDS if kind in found}

    def quota(self, kind: str, match: Match) -> Quota:
        settings = self.settings
        shape = (settings.algorithm == "smooth", settings.window_num, float(settings.window_seconds))
        first_burst = (settings.window_num - 1) * settings.window_seconds
        return Quota(kind, match.group, match.value, match.value * first_burst, match.rule, *shape)

    def quotas(self, user: str, client_id: str, zone: Zone) -> list[Quota]:
        """All that bind one connection."""
        matches = self.match(user, self.client_name(client_id))
        found = [self.quota(kind, match) for kind, match in matches.items() if match.value != UNLIMITED]
        for kind, group, rate in (
            (CLIENT_ROUTING, Group(client=client_id, zone=zone.name), zone.conn_messages_routing),
            (ZONE_ROUTING, Group(zone=zone.name), zone.overall_messages_routing),
        ):
            if rate is not None:
                found.append(Quota(kind, group, rate.rate, rate.burst, f"zone {zone.name}"))
        return found
