"""Bans, and the count of connections that finds flapping clients."""

from __future__ import annotations

import ipaddress
import math
from collections import Counter, OrderedDict
from dataclasses import dataclass

from broker.access.rules import address_of, network_of
from broker.config.model import Flapping
from broker.routing.guard import Identity

KINDS = ("client", "user", "address")
MOST_WATCHED = 100_000


@dataclass(frozen=True, slots=True)
class Ban:
    """Times are on the wall clock."""

    kind: str
    who: str
    since: float
    until: float = math.inf
    reason: str = ""

    @property
    def key(self) -> str:
        return key_of(self.kind, self.who)


def key_of(kind: str, who: str) -> str:
    return f"{kind}:{who}"


def normal(kind: str, who: str) -> str:
    """The one spelling of whom a ban names. Raises ValueError."""
    if kind != "address":
        return who
    network = network_of(who)
    return str(network.network_address if network.num_addresses == 1 else network)


class Bans:
    def __init__(self) -> None:
        self.by_key: dict[str, Ban] = {}
        self._networks: dict[tuple[int, int, int], Ban] = {}
        self._prefixes: Counter[tuple[int, int]] = Counter()

    def put(self, ban: Ban) -> None:
        self.delete(ban.key)
        self.by_key[ban.key] = ban
        if ban.kind == "address":
            self._networks[key := _network_key(ban.who)] = ban
            self._prefixes[key[:2]] += 1

    def delete(self, key: str) -> None:
        ban = self.by_key.pop(key, None)
        if ban is not None and ban.kind == "address":
            del self._networks[network := _network_key(ban.who)]
            self._prefixes -= Counter([network[:2]])

    def find(self, who: Identity, now: float) -> Ban | None:
        """A ban of a user holds whether the name is verified or only claimed."""
        found = [
            self.by_key.get(key_of("user", name)) for name in (who.claimed, who.verified) if name is not None
        ]
        found.append(self.by_key.get(key_of("client", who.client_id)))
        if self._prefixes and (address := address_of(who.host)) is not None:
            found += [
                self._networks.get((version, free, int(address) >> free))
                for version, free in self._prefixes
                if version == address.version
            ]
        return next((ban for ban in found if ban is not None and now < ban.until), None)


def _network_key(text: str) -> tuple[int, int, int]:
    """The IP version, how many bits are free, and the others."""
    network = ipaddress.ip_network(text)
    free = network.max_prefixlen - network.prefixlen
    return network.version, free, int(network.network_address) >> free


class Flaps:
    """A window opens at a client's first connection. Ids are kept as hashes, which bounds their size."""

    def __init__(self) -> None:
        self._windows: OrderedDict[int, tuple[float, int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._windows)

    def connected(self, client_id: str, policy: Flapping, now: float) -> bool:
        """Count one connection. True if that makes the client a flapping one."""
        windows, key = self._windows, hash(client_id)
        while windows and (
            len(windows) >= MOST_WATCHED or next(iter(windows.values()))[0] + policy.window <= now
        ):
            windows.popitem(last=False)
        opened, count = windows.get(key, (now, 0))
        windows[key] = opened, count + 1
        if count + 1 < policy.count:
            return False
        del windows[key]
        return True
