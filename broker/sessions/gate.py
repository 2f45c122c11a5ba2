"""Packets that commit the broker, held in order until the store has synced."""

from __future__ import annotations

import enum
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from broker.mqtt.packets import Message

MOST_BATCHES = 64
"""With this many waiting, a client's next packets wait too. That paces a publisher to the disk."""


class Bars(enum.Enum):
    """Whether deliveries may pass a waiting packet."""

    NEVER = enum.auto()
    WHILE_HEALTHY = enum.auto()
    ALWAYS = enum.auto()


@dataclass(slots=True)
class Waiting:
    """`publishes` are the client's messages that `chunks` acknowledge."""

    ticket: int
    chunks: list[bytes]
    bars: Bars = Bars.NEVER
    publishes: Sequence[Message] = ()


class Gate:
    __slots__ = ("_barring", "must_ask", "ticket", "waiting")

    def __init__(self) -> None:
        self.waiting: deque[Waiting] = deque()
        self.ticket = 1
        """The one that the next request to the store will carry."""
        self.must_ask = False
        self._barring = 0

    @property
    def bars_deliveries(self) -> bool:
        return self._barring > 0

    def hold(self, chunks: list[bytes], bars: Bars = Bars.NEVER, publishes: Sequence[Message] = ()) -> None:
        self.must_ask = True
        last = self.waiting[-1] if self.waiting else None
        if last and last.ticket == self.ticket and last.bars is bars and not (publishes or last.publishes):
            last.chunks += chunks
            return
        self.waiting.append(Waiting(self.ticket, chunks, bars, publishes))
        self._barring += bars is not Bars.NEVER

    def follow(self, packet: bytes) -> None:
        """It needs no sync, but must not pass what waits [MQTT-4.6.0-2]."""
        last = self.waiting[-1]
        if last.ticket or len(last.chunks) >= MOST_BATCHES:
            self.waiting.append(Waiting(0, [packet]))
        else:
            last.chunks.append(packet)

    def ask(self) -> int:
        self.must_ask = False
        self.ticket += 1
        return self.ticket - 1

    def open(self, ticket: int) -> list[bytes]:
        chunks: list[bytes] = []
        while self.waiting and self.waiting[0].ticket <= ticket:
            first = self.waiting.popleft()
            self._barring -= first.bars is not Bars.NEVER
            chunks += first.chunks
        return chunks

    def stall(self) -> list[Waiting]:
        """The store is failing. Return the acks of publishes, for the caller to turn into refusals."""
        for waiting in self.waiting:
            if waiting.bars is Bars.WHILE_HEALTHY:
                waiting.bars = Bars.NEVER
                self._barring -= 1
        return [waiting for waiting in self.waiting if waiting.publishes]
