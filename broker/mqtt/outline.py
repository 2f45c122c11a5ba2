"""Packets as short records for a trace. A record never holds a password, nor a whole long payload."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from broker.mqtt import packets as p
from broker.mqtt.decoder import Decoded
from broker.mqtt.wire import Reader

Record = dict[str, Any]
PAYLOAD_SHOWN = 256
FILTERS_SHOWN = 100
_NAMES = (
    *("", "CONNECT", "CONNACK", "PUBLISH", "PUBACK", "PUBREC", "PUBREL", "PUBCOMP", "SUBSCRIBE", "SUBACK"),
    *("UNSUBSCRIBE", "UNSUBACK", "PINGREQ", "PINGRESP", "DISCONNECT", "AUTH"),
)


def received(decoded: Decoded) -> Iterator[Record]:
    """In the order in which they are served: acks and pings first."""
    if (connect := decoded.connect) is not None:
        yield {
            "packet": "CONNECT",
            "version": connect.version,
            "clean_start": connect.clean_start,
            "keepalive": connect.keep_alive,
            "username": connect.username,
        }
    yield from ({"packet": "PUBACK", "packet_id": packet_id} for packet_id in decoded.acked)
    yield from map(_decoded, decoded.acks)
    yield from ({"packet": "PINGREQ"} for _ in range(decoded.pings))
    yield from map(_decoded, decoded.ordered)
    if decoded.error is not None:
        yield {"packet": "INVALID", "reason": int(decoded.error.reason), "problem": str(decoded.error)}


def _decoded(packet: p.Ordered) -> Record:
    if isinstance(packet, p.Message):
        payload = packet.payload
        return _publish(packet.topic, packet.qos, packet.retain, packet.packet_id, len(payload), payload)
    if isinstance(packet, p.Ack):
        return {"packet": _NAMES[packet.kind], "packet_id": packet.packet_id, "reason": packet.reason}
    if isinstance(packet, p.Subscribe):
        filters = [text for text, _ in packet.filters[:FILTERS_SHOWN]]
        return {"packet": "SUBSCRIBE", "packet_id": packet.packet_id, "filters": filters}
    if isinstance(packet, p.Unsubscribe):
        filters = packet.filters[:FILTERS_SHOWN]
        return {"packet": "UNSUBSCRIBE", "packet_id": packet.packet_id, "filters": filters}
    return {"packet": "DISCONNECT", "reason": packet.reason}


def _publish(topic: str, qos: int, retain: bool, packet_id: int, size: int, payload: bytes) -> Record:
    return {
        "packet": "PUBLISH",
        "topic": topic,
        "qos": qos,
        "retain": retain,
        "packet_id": packet_id or None,
        "size": size,
        "payload": payload[:PAYLOAD_SHOWN].decode(errors="backslashreplace"),
    }


def sent(chunks: Sequence[bytes], v5: bool) -> Iterator[Record]:
    """The chunks, joined, are whole packets from the encoder."""
    stream, total = _Chunks(chunks), sum(map(len, chunks))
    while stream.at < total:
        first, length = stream.byte(), stream.varint()
        kind, end = first >> 4, stream.at + length
        if kind == p.PUBLISH:
            topic, qos = stream.take(stream.u16()).decode(), first >> 1 & 3
            packet_id = stream.u16() if qos else 0
            stream.skip(stream.varint() if v5 else 0)
            size = end - stream.at
            start = stream.take(min(size, PAYLOAD_SHOWN))
            yield _publish(topic, qos, bool(first & 1), packet_id, size, start) | {"dup": bool(first & 8)}
        else:
            yield {"packet": _NAMES[kind]} | _answer(kind, stream, end, v5)
        stream.skip(end - stream.at)


def _answer(kind: int, stream: _Chunks, end: int, v5: bool) -> Record:
    if kind == p.PINGRESP:
        return {}
    if kind == p.CONNACK:
        return {"session_present": bool(stream.byte()), "reason": stream.byte()}
    record: Record = {} if kind == p.DISCONNECT else {"packet_id": stream.u16()}
    if kind in (p.SUBACK, p.UNSUBACK):
        stream.skip(stream.varint() if v5 else 0)
        return record | {"reasons": list(stream.take(min(end - stream.at, FILTERS_SHOWN)))}
    return record | {"reason": stream.byte() if stream.at < end else 0}


class _Chunks(Reader):
    """Reads across chunks without joining them, so that a large payload is never copied."""

    __slots__ = ("_rest", "_start")

    def __init__(self, chunks: Sequence[bytes]) -> None:
        super().__init__(b"")
        self._rest = iter(chunks)
        self._start = 0

    def skip(self, count: int) -> None:
        self.at += count

    def take(self, count: int) -> bytes:
        taken = b""
        while len(taken) < count:
            while self.at - self._start >= len(self.data):
                self._start += len(self.data)
                self.data = next(self._rest)
            offset = self.at - self._start
            piece = self.data[offset : offset + count - len(taken)]
            self.at += len(piece)
            taken += piece
        return taken
