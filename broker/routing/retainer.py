"""Keeping retained messages, and feeding them to new subscriptions at each one's pace."""

from __future__ import annotations

from collections.abc import Iterable

from broker.mqtt.packets import Message
from broker.mqtt.topics import matches
from broker.routing.delivery import Delivery
from broker.routing.guard import Guard
from broker.routing.queue import Queue
from broker.routing.retained import Replay, Retained, RetainedTree
from broker.routing.screen import may_receive
from broker.routing.table import form_of
from broker.store.changes import Contents, Delete, Put, from_record, to_record
from broker.store.tables import REPLAYS, RETAINED

CHUNK_COUNT, CHUNK_BYTES = 1000, 1 << 20
STEPS = 4000
"""Nodes of the tree that one request may visit, and values that one sweep may delete."""


def wants_retained(queue: Queue) -> bool:
    """A replay fills a queue to half a chunk, and goes on when that has fallen to a quarter."""
    return queue.replaying and min(_room(queue, 4)) >= 0


def _room(queue: Queue, part: int) -> tuple[int, int]:
    count = min(CHUNK_COUNT, queue.most) // part - queue.count()
    return count, min(CHUNK_BYTES, queue.most_bytes) // part - queue.size


class Retainer:
    def __init__(self, delivery: Delivery, stores: bool) -> None:
        self.tree = RetainedTree()
        self.replays: dict[Queue, dict[str, Replay]] = {}
        self.own: dict[str, Retained] = {}
        """The node's few values under $SYS. They are apart, so that an empty tree needs no replays."""
        self.guard: Guard | None = None
        self._delivery = delivery
        self._stores = stores
        self._deadlines: dict[str, float] = {}

    def restore(self, contents: Contents) -> None:
        for _, _, (record, origin) in contents.take(RETAINED):
            self._set(from_record(record, retain=True), origin)

    # --- Values

    def retain(self, message: Message, origin: str) -> None:
        if not message.payload:  # [MQTT-3.3.1-6]
            self.delete(message.topic)
            return
        self._set(message, origin)
        if self._stores:
            self._delivery.changes.append(Put(RETAINED, message.topic, (to_record(message), origin)))

    def delete(self, topic: str) -> bool:
        self._deadlines.pop(topic, None)
        deleted = self.tree.delete(topic)
        if deleted and self._stores:
            self._delivery.changes.append(Delete(RETAINED, topic))
        return deleted

    def sweep(self, now: float) -> bool:
        """Delete values that have expired. True if more are due."""
        due = [topic for topic, deadline in self._deadlines.items() if deadline <= now]
        for topic in due[:STEPS]:
            self.delete(topic)
        return len(due) > STEPS

    def _set(self, message: Message, origin: str) -> None:
        self.tree.set(message, origin)
        if message.expires_at:
            self._deadlines[message.topic] = message.expires_at
        elif self._deadlines:
            self._deadlines.pop(message.topic, None)

    # --- Replays

    def begin(self, queue: Queue, topic_filter: str) -> None:
        if topic_filter[0] == "$":
            values = [value for topic, value in self.own.items() if matches(topic_filter, topic)]
            self._give(queue, topic_filter, values, 0.0)
            self._delivery.wake(queue)
        if self.tree.count:
            self.replays.setdefault(queue, {})[topic_filter] = Replay(self.tree, topic_filter)
            if queue.number:
                self._delivery.changes.append(Put(REPLAYS, topic_filter, True, queue.number))

    def cancel(self, queue: Queue, topic_filter: str) -> None:
        replays = self.replays.get(queue)
        if replays is not None and replays.pop(topic_filter, None) is not None:
            if queue.number:
                self._delivery.changes.append(Delete(REPLAYS, topic_filter, queue.number))
            if not replays:
                del self.replays[queue]

    def feed(self, queue: Queue, now: float) -> None:
        """Give the queue its next chunk. If more is to come, `replaying` tells its reader to ask."""
        steps = STEPS
        while steps and queue in self.replays:
            topic_filter, replay = next(iter(self.replays[queue].items()))
            count, size = _room(queue, 2)
            if queue.count() and (count <= 0 or size <= 0):
                break
            found: list[Retained] = []
            while steps and not replay.done and not (found and (len(found) >= count or size <= 0)):
                steps -= 1
                if (value := replay.step()) is not None:
                    found.append(value)
                    size -= value.message.size
            self._give(queue, topic_filter, found, now)
            if replay.done:
                self.cancel(queue, topic_filter)
        queue.replaying = queue in self.replays
        if queue.replaying or queue.count():
            self._delivery.wake(queue)

    def go_ahead_of(self, topic: str, queues: Iterable[Queue], now: float) -> None:
        """Before a live message: replay its topic's old value to those who have yet to get it."""
        if self.tree.find(topic) is not None:
            for queue in self.replays.keys() & queues:
                for topic_filter, replay in self.replays[queue].items():
                    if (value := replay.ahead_of(topic)) is not None:
                        self._give(queue, topic_filter, [value], now)

    def _give(self, queue: Queue, topic_filter: str, values: list[Retained], now: float) -> None:
        options = queue.subscriptions[topic_filter]
        messages = [
            message
            for message, origin, _ in values
            if not (options.no_local and origin == queue.client_id) and not 0 < message.expires_at <= now
        ]
        if self.guard is not None:
            messages = [each for each in messages if may_receive(self.guard, queue, topic_filter, each.topic)]
        if messages:
            self._delivery.force(queue, messages, form_of(options)._replace(retain=True))
