"""ACL rules, and how they are read from EMQX's acl.conf."""

from __future__ import annotations

import functools
import ipaddress
import os.path
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from broker.access.terms import Atom, Term, TermError, read_terms, string
from broker.config import ConfigError, read_text
from broker.config.errors import printable, quote
from broker.mqtt.reasons import ProtocolError
from broker.mqtt.topics import SHARE_PREFIX, check_filter
from broker.routing.guard import Identity

MAX_SIZE = 512 * 1024
MAX_LEVELS = 128
PLACEHOLDERS = ("%u", "%c")

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_MOSQUITTO = re.compile(r"^[ \t]*+(topic|pattern|user)[ \t]++[^\s,]", re.MULTILINE)
_SHAPE = "expected {allow|deny, all} or {allow|deny, WHO, publish|subscribe|pubsub, [TOPIC, ...]}"
_WHO_SHAPE = (
    'expected all, {user, "NAME"}, {client, "ID"}, {ipaddr, "CIDR"}, {ipaddrs, [...]}, '
    "{'and', [...]} or {'or', [...]} after allow or deny"
)


@functools.lru_cache(maxsize=1024)
def address_of(host: str) -> Address | None:
    """An IPv4 client of an IPv6 socket counts as the IPv4 address that it is."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def network_of(text: str) -> Network:
    """Raises ValueError."""
    try:
        network = ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise ValueError(f"{quote(text)} is not an IP address, or a network such as 10.0.0.0/8") from None
    if mapped := getattr(network.network_address, "ipv4_mapped", None):
        return ipaddress.ip_network((mapped, network.prefixlen - 96))
    return network


@dataclass(frozen=True, slots=True)
class Who:
    """`kind` is all, user, client, ipaddr, and or or."""

    kind: str
    text: str = ""
    network: Network | None = None
    parts: tuple[Who, ...] = ()

    def covers(self, client: Identity, name: str | None) -> bool:
        """`name` is the user that the client counts as."""
        match self.kind:
            case "all":
                return True
            case "user":
                return name == self.text
            case "client":
                return client.client_id == self.text
            case "ipaddr":
                address = address_of(client.host)
                return address is not None and self.network is not None and address in self.network
        return (all if self.kind == "and" else any)(part.covers(client, name) for part in self.parts)

    def __str__(self) -> str:
        if self.kind in ("and", "or"):
            return f"{{'{self.kind}', [{', '.join(map(str, self.parts))}]}}"
        return "all" if self.kind == "all" else f"{{{self.kind}, {string(self.text)}}}"


@dataclass(frozen=True, slots=True)
class Topic:
    text: str
    literal: bool = False

    def __str__(self) -> str:
        return f"{{eq, {string(self.text)}}}" if self.literal else string(self.text)


@dataclass(frozen=True, slots=True)
class Rule:
    line: int
    allow: bool
    who: Who
    action: str
    topics: tuple[Topic, ...]

    @property
    def permission(self) -> str:
        return "allow" if self.allow else "deny"

    @property
    def is_final(self) -> bool:
        """Whether it matches everything."""
        return self.who.kind == "all" and self.action == "pubsub" and _EVERYTHING in self.topics

    def __str__(self) -> str:
        if self.is_final:
            return f"{{{self.permission}, all}}."
        return f"{{{self.permission}, {self.who}, {self.action}, [{', '.join(map(str, self.topics))}]}}."


_EVERYTHING = Topic("#")


@dataclass(frozen=True, slots=True)
class Acl:
    """The rules of one file, in order. `source` names it, and is empty if there is no file."""

    source: str = ""
    rules: tuple[Rule, ...] = ()

    def warnings(self) -> Iterator[str]:
        """What cannot be meant as it is written."""
        for rule in self.rules:
            for topic in rule.topics:
                if doubt := _doubt(topic):
                    yield f"{self.source}:{rule.line}: {quote(topic.text)} {doubt}"
            if rule.is_final and rule is not self.rules[-1]:
                yield f"{self.source}:{rule.line}: this rule matches everything, so later ones have no effect"
                return


def _doubt(topic: Topic) -> str | None:
    if topic.text.startswith(SHARE_PREFIX):
        return "matches no subscription: a shared one is judged by the filter after its share name"
    if "${" in topic.text:
        return "is taken as written: the placeholders are %u and %c"
    levels = [level for level in topic.text.split("/") if topic.literal or level not in PLACEHOLDERS]
    if any(each in level for level in levels for each in PLACEHOLDERS):
        return "is taken as written: %u and %c stand only for a whole level, and not under eq"
    return None


def read_acl(path: Path | None) -> Acl:
    """Raises ConfigError."""
    if path is None:
        return Acl()
    if os.path.exists(path) and not os.path.isfile(path):  # A pipe would stall the node.
        raise ConfigError(f"{printable(str(path))}: not a regular file")
    return parse_acl(read_text(path, MAX_SIZE), str(path))


def parse_acl(text: str, source: str) -> Acl:
    """Raises ConfigError, which names the line."""
    source, rules = printable(source), []
    if len(text) > MAX_SIZE:
        raise ConfigError(f"{source}: the rules are over the limit of {MAX_SIZE:,} bytes")
    try:
        for line, term in read_terms(text):
            try:
                rules.append(_rule(line, term))
            except ValueError as error:
                raise TermError(line, str(error)) from None
    except TermError as error:
        cause = str(error)
        if not rules and _MOSQUITTO.search(text):
            cause = 'this is Mosquitto\'s format; write rules as {allow, {user, "ann"}, pubsub, ["a/#"]}.'
        raise ConfigError(f"{source}:{error.line}: {cause}") from None
    return Acl(source, tuple(rules))


def _rule(line: int, term: Term) -> Rule:
    if isinstance(term, tuple):
        match term:
            case (Atom("allow" | "deny" as word), Atom("all")):
                return Rule(line, word == "allow", Who("all"), "pubsub", (_EVERYTHING,))
            case (Atom("allow" | "deny" as word), who, Atom("publish" | "subscribe" | "pubsub" as act), said):
                topics = said if isinstance(said, list) else [said]
                return Rule(line, word == "allow", _who(who), act, tuple(map(_topic, topics)))
    raise ValueError(_SHAPE)


def _who(term: Term) -> Who:
    match term:
        case Atom("all") | (Atom("client"), Atom("all")):
            return Who("all")
        case (Atom("user" | "username"), str(name)):
            return Who("user", name)
        case (Atom("client" | "clientid"), str(client_id)):
            return Who("client", client_id)
        case (Atom("ipaddr"), str(text)):
            return Who("ipaddr", text, network_of(text))
        case (Atom("ipaddrs"), list(texts)) if texts:
            return Who("or", parts=tuple(_who((Atom("ipaddr"), text)) for text in texts))
        case (Atom("and" | "or" as kind), list(parts)) if parts:
            return Who(kind, parts=tuple(map(_who, parts)))
    raise ValueError(_WHO_SHAPE)


def _topic(term: Term) -> Topic:
    match term:
        case str(text):
            topic = Topic(text)
        case (Atom("eq"), str(text)):
            topic = Topic(text, literal=True)
        case _:
            raise ValueError('a topic is a filter in double quotes, or {eq, "FILTER"}')
    try:
        check_filter(text, MAX_LEVELS)
    except ProtocolError as error:
        raise ValueError(f"{quote(text)}: {error}") from None
    return topic
