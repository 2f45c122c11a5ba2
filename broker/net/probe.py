"""Where connections leave the packets of a trace. Like a session's queue, it is bounded and never waits."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from broker.mqtt import outline
from broker.mqtt.decoder import Decoded
from broker.mqtt.outline import Record
from broker.mqtt.topics import matches
from broker.routing.messages import DELIVER
from supervisors import Ref

MOST_RECORDS = 10_000
MOST_TEXT = 4 << 20


class Probe:
    """Follows one client, or the PUBLISH packets that match a filter, or those of that one client."""

    def __init__(self, holder: Ref, client_id: str | None, topic_filter: str | None) -> None:
        self.holder = holder
        self.client_id = client_id
        self.topic_filter = topic_filter
        self.records: deque[tuple[int, Record]] = deque()
        self.size = self.dropped = 0

    def heard(self, client_id: str | None, decoded: Decoded) -> None:
        if decoded.connect is not None:
            client_id = decoded.connect.client_id
        if self.client_id in (None, client_id):
            self._add(client_id, "in", outline.received(decoded))

    def said(self, client_id: str | None, chunks: Sequence[bytes], v5: bool) -> None:
        if self.client_id in (None, client_id):
            self._add(client_id, "out", outline.sent(chunks, v5))

    def take(self, count: int, size: int) -> list[Record]:
        taken: list[Record] = []
        floor = self.size - size
        while self.records and len(taken) < count and self.size > floor:
            weight, record = self.records.popleft()
            self.size -= weight
            taken.append(record)
        return taken

    def _add(self, client_id: str | None, direction: str, records: Iterable[Record]) -> None:
        head = {"time": time.time(), "client_id": client_id, "direction": direction}
        wanted, was_empty = self.topic_filter, not self.records
        for record in records:
            if wanted is not None and not ("topic" in record and matches(wanted, record["topic"])):
                continue
            if len(self.records) >= MOST_RECORDS or self.size >= MOST_TEXT:
                self.dropped += 1
                continue
            texts = (client_id, record.get("topic"), record.get("username"), *record.get("filters", ()))
            weight = 1 + sum(len(text) for text in texts if text)
            self.size += weight
            self.records.append((weight, head | record))
        if was_empty and self.records:
            self.holder.signal(DELIVER)


@dataclass(slots=True)
class Trace:
    """To a listener: its connections begin, or cease, to feed this probe."""

    probe: Probe
    on: bool
