"""MQTT packets as a client writes and reads them, from the specs and sharing no code with the broker.

The encoders check nothing, so that tests can build bad packets. The decoder is strict.
"""

import struct
from dataclasses import dataclass, field
from enum import IntEnum

V31, V311, V5 = 3, 4, 5
FOREVER = 0xFFFFFFFF


class Kind(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14
    AUTH = 15


PINGREQ = b"\xc0\x00"

# Subscription options, to be or-ed with a QoS.
NO_LOCAL = 0x04
RETAIN_AS_PUBLISHED = 0x08
RETAINED_IF_NEW = 0x10
NO_RETAINED = 0x20

PROPERTIES = {
    "payload_format": (0x01, "u8"),
    "message_expiry": (0x02, "u32"),
    "content_type": (0x03, "text"),
    "response_topic": (0x08, "text"),
    "correlation_data": (0x09, "blob"),
    "subscription_ids": (0x0B, "varint"),
    "session_expiry": (0x11, "u32"),
    "assigned_client_id": (0x12, "text"),
    "server_keepalive": (0x13, "u16"),
    "auth_method": (0x15, "text"),
    "auth_data": (0x16, "blob"),
    "request_problem_info": (0x17, "u8"),
    "will_delay": (0x18, "u32"),
    "request_response_info": (0x19, "u8"),
    "response_info": (0x1A, "text"),
    "server_reference": (0x1C, "text"),
    "reason_string": (0x1F, "text"),
    "receive_maximum": (0x21, "u16"),
    "topic_alias_maximum": (0x22, "u16"),
    "topic_alias": (0x23, "u16"),
    "maximum_qos": (0x24, "u8"),
    "retain_available": (0x25, "u8"),
    "user": (0x26, "pair"),
    "maximum_packet_size": (0x27, "u32"),
    "wildcards_available": (0x28, "u8"),
    "subscription_ids_available": (0x29, "u8"),
    "shared_available": (0x2A, "u8"),
}
_BY_ID = {number: (name, form) for name, (number, form) in PROPERTIES.items()}
_REPEATABLE = {"user", "subscription_ids"}  # These two are given and returned as lists.


def u8(number):
    return bytes([number])


def u16(number):
    return struct.pack("!H", number)


def u32(number):
    return struct.pack("!I", number)


def varint(number):
    high, low = divmod(number, 128)
    return u8(low | 0x80) + varint(high) if high else u8(low)


def raw(value):
    return value.encode() if isinstance(value, str) else value


def blob(value):
    return u16(len(raw(value))) + raw(value)


_WRITERS = {
    "u8": u8,
    "u16": u16,
    "u32": u32,
    "varint": varint,
    "text": blob,
    "blob": blob,
    "pair": lambda pair: blob(pair[0]) + blob(pair[1]),
}


def properties(version, values):
    if version < V5:
        return b""
    body = b""
    for name, value in values.items():
        number, form = PROPERTIES[name]
        for each in value if name in _REPEATABLE else [value]:
            body += u8(number) + _WRITERS[form](each)
    return varint(len(body)) + body


def frame(first_byte, body=b""):
    return u8(first_byte) + varint(len(body)) + body


@dataclass
class Will:
    topic: str
    payload: bytes | str = b"gone"
    qos: int = 0
    retain: bool = False
    props: dict = field(default_factory=dict)


def connect(
    version, client_id, *, clean=True, keepalive=0, will=None, user=None, password=None, level=None, **props
):
    flags = clean << 1 | (user is not None) << 7 | (password is not None) << 6
    payload = blob(client_id)
    if will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        payload += properties(version, will.props) + blob(will.topic) + blob(will.payload)
    payload += b"".join(blob(each) for each in (user, password) if each is not None)
    head = blob("MQIsdp" if version == V31 else "MQTT") + u8(level or version) + u8(flags) + u16(keepalive)
    return frame(0x10, head + properties(version, props) + payload)


def publish(version, topic, payload=b"", qos=0, packet_id=1, *, retain=False, dup=False, **props):
    body = blob(topic) + (u16(packet_id) if qos else b"") + properties(version, props) + raw(payload)
    return frame(0x30 | dup << 3 | qos << 1 | retain, body)


def ack(kind, packet_id, reason=0):
    return frame(
        kind << 4 | (2 if kind == Kind.PUBREL else 0), u16(packet_id) + (u8(reason) if reason else b"")
    )


def subscribe(version, packet_id, filters, **props):
    """`filters` is a list of (filter, options)."""
    body = b"".join(blob(each) + u8(options) for each, options in filters)
    return frame(0x82, u16(packet_id) + properties(version, props) + body)


def unsubscribe(version, packet_id, filters):
    return frame(0xA2, u16(packet_id) + properties(version, {}) + b"".join(map(blob, filters)))


def disconnect(reason=0, **props):
    return frame(0xE0, u8(reason) + properties(V5, props) if reason or props else b"")


@dataclass
class Packet:
    kind: Kind
    size: int
    packet_id: int = 0
    reason: int = 0
    reasons: list = field(default_factory=list)
    props: dict = field(default_factory=dict)
    session_present: bool = False
    topic: str = ""
    payload: bytes = b""
    qos: int = 0
    retain: bool = False
    dup: bool = False
    arrived: float = 0.0


class _Cursor:
    def __init__(self, data):
        self.data, self.at = data, 0

    @property
    def left(self):
        return len(self.data) - self.at

    def take(self, count):
        assert count <= self.left, f"a field runs past the end of {self.data[:80]!r}"
        self.at += count
        return self.data[self.at - count : self.at]

    def u8(self):
        return self.take(1)[0]

    def u16(self):
        return int.from_bytes(self.take(2))

    def u32(self):
        return int.from_bytes(self.take(4))

    def varint(self):
        byte = self.u8()
        return byte - 128 + 128 * self.varint() if byte > 127 else byte

    def blob(self):
        return self.take(self.u16())

    def text(self):
        return self.blob().decode()

    def pair(self):
        return self.text(), self.text()

    def properties(self):
        inner, found = _Cursor(self.take(self.varint())), {}
        while inner.left:
            name, form = _BY_ID[inner.u8()]
            value = getattr(inner, form)()
            if name in _REPEATABLE:
                found.setdefault(name, []).append(value)
            else:
                assert name not in found, f"the property {name} came twice"
                found[name] = value
        return found


def take_packet(version, buffer):
    """Remove the first packet from a bytearray and return it, or None while it is incomplete."""
    last = next((at for at in range(1, min(len(buffer), 5)) if buffer[at] < 128), None)
    if last is None:
        assert len(buffer) < 5, "a remaining length of over four bytes"
        return None
    size = last + 1 + _Cursor(buffer[1 : last + 1]).varint()
    if len(buffer) < size:
        return None
    first_byte, body = buffer[0], _Cursor(bytes(buffer[last + 1 : size]))
    del buffer[:size]
    packet = Packet(Kind(first_byte >> 4), size)
    if packet.kind == Kind.PUBLISH:
        _read_publish(version, packet, first_byte, body)
    else:
        assert first_byte & 15 == (2 if packet.kind == Kind.PUBREL else 0), f"bad flags in {first_byte:#x}"
        _read_control(version, packet, body)
    assert not body.left, f"{body.left} stray bytes end {packet}"
    return packet


def _read_publish(version, packet, flags, body):
    packet.dup, packet.qos, packet.retain = bool(flags & 8), flags >> 1 & 3, bool(flags & 1)
    packet.topic = body.text()
    if packet.qos:
        packet.packet_id = body.u16()
        assert packet.packet_id, "packet id 0"
    if version == V5:
        packet.props = body.properties()
    packet.payload = body.take(body.left)


def _read_control(version, packet, body):
    if packet.kind == Kind.CONNACK:
        packet.session_present, packet.reason = bool(body.u8()), body.u8()
        # A server that refuses the protocol level answers in the form of MQTT 3.
        if version == V5 and (body.left or packet.reason != 1):
            packet.props = body.properties()
    elif packet.kind in (Kind.SUBACK, Kind.UNSUBACK):
        packet.packet_id = body.u16()
        if version == V5:
            packet.props = body.properties()
        packet.reasons = list(body.take(body.left))
    elif packet.kind != Kind.PINGRESP:
        if packet.kind in (Kind.DISCONNECT, Kind.AUTH):
            assert version == V5, f"an MQTT 3 server sent {packet.kind.name}"
        else:
            packet.packet_id = body.u16()
        if version == V5 and body.left:
            packet.reason = body.u8()
            packet.props = body.properties() if body.left else {}
