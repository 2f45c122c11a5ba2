"""What a client sends, decoded. `size` is always the packet's size on the wire."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from broker.mqtt.properties import Properties

CONNECT, CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = range(1, 8)
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT, AUTH = range(8, 16)

MQTT_31, MQTT_311, MQTT_5 = 3, 4, 5
LARGEST_PACKET = 268_435_455 + 5


class Message:
    """A PUBLISH. One object goes to every subscriber that takes it in the same form.

    `properties` are those forwarded unchanged, already encoded. `expires_at` is on the wall clock;
    0 is never. `head3` and `head5` cache the encoded packet up to its identifier. `share` names the shared
    subscription that it came through.
    """

    __slots__ = (
        "expires_at",
        "head3",
        "head5",
        "packet_id",
        "payload",
        "properties",
        "qos",
        "retain",
        "share",
        "size",
        "topic",
    )

    def __init__(
        self,
        topic: str,
        payload: bytes,
        qos: int,
        retain: bool,
        size: int,
        packet_id: int = 0,
        head3: bytes = b"",
        properties: bytes = b"",
        expires_at: float = 0.0,
    ) -> None:
        self.topic = topic
        self.payload = payload
        self.qos = qos
        self.retain = retain
        self.size = size
        self.packet_id = packet_id
        self.head3 = head3
        self.head5 = b""
        self.properties = properties
        self.expires_at = expires_at
        self.share = ""

    @classmethod
    def make(
        cls,
        topic: str,
        payload: bytes,
        qos: int = 0,
        retain: bool = False,
        properties: bytes = b"",
        expires_at: float = 0.0,
    ) -> Message:
        """A message that did not come off the wire."""
        size = len(topic) + len(payload) + len(properties) + 8
        return cls(topic, payload, qos, retain, size, 0, b"", properties, expires_at)

    def variant(self, qos: int, retain: bool, more_properties: bytes = b"") -> Message:
        properties = self.properties + more_properties
        size = self.size + len(more_properties)
        return Message(self.topic, self.payload, qos, retain, size, 0, b"", properties, self.expires_at)

    def with_topic_weighed(self) -> Message:
        """One that came by an alias is smaller on the wire than in a queue, or on its way out."""
        weighed = self.variant(self.qos, self.retain)
        weighed.size, weighed.packet_id = self.size + len(self.topic), self.packet_id
        return weighed

    def __repr__(self) -> str:
        return f"Message({self.topic!r}, {len(self.payload)} bytes, qos={self.qos}, retain={self.retain})"


@dataclass(slots=True)
class Will:
    """`lifetime` is its Message Expiry Interval, which runs from when it is published."""

    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""
    lifetime: int | None = None
    delay: int = 0

    def message(self, now: float) -> Message:
        expires_at = 0.0 if self.lifetime is None else now + self.lifetime
        return Message.make(self.topic, self.payload, self.qos, self.retain, self.properties, expires_at)


@dataclass(slots=True)
class Connect:
    size: int
    version: int
    client_id: str
    clean_start: bool
    keep_alive: int
    will: Will | None
    username: str | None
    password: bytes | None
    properties: Properties


class Options(NamedTuple):
    """A subscription's options. `identifier` is 0 when it has none."""

    qos: int
    no_local: bool = False
    retain_as_published: bool = False
    retain_handling: int = 0
    identifier: int = 0


@dataclass(slots=True)
class Subscribe:
    size: int
    packet_id: int
    filters: list[tuple[str, Options]]


@dataclass(slots=True)
class Unsubscribe:
    size: int
    packet_id: int
    filters: list[str]


@dataclass(slots=True)
class Disconnect:
    size: int
    reason: int
    session_expiry: int | None


@dataclass(slots=True)
class Ack:
    """A PUBREC, PUBREL or PUBCOMP."""

    size: int
    kind: int
    packet_id: int
    reason: int


Ordered = Message | Subscribe | Unsubscribe | Disconnect | Ack
"""The packets that take effect in the order sent."""
