"""What may be written to the store, and what it holds at a start. Once sent, none of it is changed."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from broker.mqtt.packets import Message

Key = str | int


@dataclass(slots=True)
class Put:
    """Set a row of a keyed table to anything that msgpack can hold. `owner` is a session's number, or 0."""

    table: str
    key: Key
    value: Any
    owner: int = 0


@dataclass(slots=True)
class Delete:
    table: str
    key: Key
    owner: int = 0


@dataclass(slots=True)
class Forget:
    """Remove a session's queue, its progress and every row that it owns."""

    session: int


class Form(NamedTuple):
    """How a subscriber takes a message: at `qos` or lower, with this flag, and with `properties` added."""

    qos: int
    retain: bool
    properties: bytes = b""
    share: str = ""

    def of(self, message: Message) -> Message:
        formed = message.variant(min(self.qos, message.qos), self.retain, self.properties)
        formed.share = self.share
        return formed


@dataclass(slots=True)
class Append:
    """Add messages to queues. They are stored once, however many the targets.

    A target is (session, position, count, form): that queue takes the first `count` messages, numbered from
    `position`. A queue's positions have no gaps.
    """

    messages: Sequence[Message]
    targets: list[tuple[int, int, int, Form]]


RELEASED = -1
"""Stands for the position of a QoS 2 message whose PUBREC has come: only its packet identifier is left."""


@dataclass(slots=True)
class Progress:
    """A queue is done with every position below `cursor`, but for those in flight.

    `inflight` maps packet identifiers to positions, in the order sent. None leaves it as it was.
    """

    session: int
    cursor: int
    inflight: dict[int, int] | None


Change = Put | Delete | Forget | Append | Progress


@dataclass(slots=True)
class StoredQueue:
    """`sizes` has `Message.size` for each position from `cursor` on. The messages stay on disk.

    `inflight` has (packet identifier, position, message), in the order sent; a RELEASED one has no message.
    """

    cursor: int = 0
    sizes: array[int] = field(default_factory=lambda: array("I"))
    inflight: list[tuple[int, int, Message | None]] = field(default_factory=list)


@dataclass(slots=True)
class Contents:
    """`tables` has each table's rows as (owner, key, value). `queues` is by session."""

    tables: dict[str, list[tuple[int, Key, Any]]] = field(default_factory=dict)
    queues: dict[int, StoredQueue] = field(default_factory=dict)

    @property
    def records(self) -> int:
        return sum(map(len, self.tables.values()))

    @property
    def messages(self) -> int:
        return sum(len(queue.sizes) + len(queue.inflight) for queue in self.queues.values())

    def take(self, table: str) -> list[tuple[int, Key, Any]]:
        """A table's rows, for the one who keeps them from now on."""
        return self.tables.pop(table, [])


def to_record(message: Message) -> tuple[Any, ...]:
    return message.topic, message.payload, message.qos, message.properties, message.expires_at


def from_record(record: Sequence[Any], retain: bool) -> Message:
    topic, payload, qos, properties, expires_at = record
    return Message.make(topic, payload, qos, retain, properties, expires_at)
