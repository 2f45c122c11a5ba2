"""MQTT's data types, read and written."""

from __future__ import annotations

import struct

from broker.mqtt.reasons import malformed

pack_u16 = struct.Struct(">H").pack
pack_u32 = struct.Struct(">I").pack


def pack_varint(value: int) -> bytes:
    if value < 0x80:
        return bytes((value,))
    return bytes((value & 0x7F | 0x80,)) + pack_varint(value >> 7)


def pack_binary(value: bytes) -> bytes:
    return pack_u16(len(value)) + value


def pack_text(value: str) -> bytes:
    return pack_binary(value.encode())


def frame(first_byte: int, body: bytes) -> bytes:
    return bytes((first_byte,)) + pack_varint(len(body)) + body


def to_text(raw: bytes) -> str:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        raise malformed("a string is not valid UTF-8") from None  # [MQTT-1.5.4-1]
    if "\0" in text:
        raise malformed("a string holds a null character")  # [MQTT-1.5.4-2]
    return text


class Reader:
    """A cursor over one packet's body. Reading past its end is a malformed packet."""

    __slots__ = ("at", "data", "end")

    def __init__(self, data: bytes, at: int = 0, end: int | None = None) -> None:
        self.data = data
        self.at = at
        self.end = len(data) if end is None else end

    def take(self, count: int) -> bytes:
        start = self.at
        self.at = end = start + count
        if end > self.end:
            raise malformed("the packet ends in the middle of a field")
        return self.data[start:end]

    def byte(self) -> int:
        return self.take(1)[0]

    def u16(self) -> int:
        return int.from_bytes(self.take(2))

    def u32(self) -> int:
        return int.from_bytes(self.take(4))

    def varint(self) -> int:
        value = 0
        for shift in (0, 7, 14, 21):
            digit = self.byte()
            value |= (digit & 0x7F) << shift
            if digit < 0x80:
                return value
        raise malformed("a variable byte integer is over four bytes long")

    def binary(self) -> bytes:
        at = self.at
        # A short length field reads as 0 or 1 byte, and then fails the bound below.
        self.at = end = at + 2 + int.from_bytes(self.data[at : at + 2])
        if end > self.end:
            raise malformed("the packet ends in the middle of a string")
        return self.data[at + 2 : end]

    def text(self) -> str:
        return to_text(self.binary())

    def pair(self) -> tuple[str, str]:
        return self.text(), self.text()

    def packet_id(self) -> int:
        packet_id = self.u16()
        if not packet_id:
            raise malformed("the packet identifier is 0")  # [MQTT-2.2.1-3]
        return packet_id

    def finish(self) -> None:
        if self.at != self.end:
            raise malformed(f"the packet has {self.end - self.at} bytes left over")
