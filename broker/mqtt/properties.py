"""MQTT 5.0's properties: their types, where a client may put them, and which values are legal."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from typing import Any

from broker.mqtt.reasons import ProtocolError, Reason, malformed, violation
from broker.mqtt.wire import Reader, pack_binary, pack_text, pack_u16, pack_u32, pack_varint

MOST_USER_PROPERTIES = 1000
"""Each costs a step of the loop that every client shares."""


class Property(enum.IntEnum):
    PAYLOAD_FORMAT = 0x01
    MESSAGE_EXPIRY = 0x02
    CONTENT_TYPE = 0x03
    RESPONSE_TOPIC = 0x08
    CORRELATION_DATA = 0x09
    SUBSCRIPTION_ID = 0x0B
    SESSION_EXPIRY = 0x11
    ASSIGNED_CLIENT_ID = 0x12
    SERVER_KEEP_ALIVE = 0x13
    AUTHENTICATION_METHOD = 0x15
    AUTHENTICATION_DATA = 0x16
    REQUEST_PROBLEM_INFORMATION = 0x17
    WILL_DELAY = 0x18
    REQUEST_RESPONSE_INFORMATION = 0x19
    SERVER_REFERENCE = 0x1C
    REASON_STRING = 0x1F
    RECEIVE_MAXIMUM = 0x21
    TOPIC_ALIAS_MAXIMUM = 0x22
    TOPIC_ALIAS = 0x23
    MAXIMUM_QOS = 0x24
    RETAIN_AVAILABLE = 0x25
    USER_PROPERTY = 0x26
    MAXIMUM_PACKET_SIZE = 0x27
    WILDCARD_SUBSCRIPTION_AVAILABLE = 0x28
    SHARED_SUBSCRIPTION_AVAILABLE = 0x2A


Properties = dict[Property, Any]
"""USER_PROPERTY holds a list of pairs, in order."""

P = Property
_Type = tuple[Callable[[Reader], Any], Callable[[Any], bytes]]
_FLAG: _Type = (Reader.byte, lambda value: bytes((value,)))
_U16: _Type = (Reader.u16, pack_u16)
_U32: _Type = (Reader.u32, pack_u32)
_TEXT: _Type = (Reader.text, pack_text)
_BINARY: _Type = (Reader.binary, pack_binary)

_TYPES: dict[Property, _Type] = {
    P.PAYLOAD_FORMAT: _FLAG,
    P.MESSAGE_EXPIRY: _U32,
    P.CONTENT_TYPE: _TEXT,
    P.RESPONSE_TOPIC: _TEXT,
    P.CORRELATION_DATA: _BINARY,
    P.SUBSCRIPTION_ID: (Reader.varint, pack_varint),
    P.SESSION_EXPIRY: _U32,
    P.ASSIGNED_CLIENT_ID: _TEXT,
    P.SERVER_KEEP_ALIVE: _U16,
    P.AUTHENTICATION_METHOD: _TEXT,
    P.AUTHENTICATION_DATA: _BINARY,
    P.REQUEST_PROBLEM_INFORMATION: _FLAG,
    P.WILL_DELAY: _U32,
    P.REQUEST_RESPONSE_INFORMATION: _FLAG,
    P.SERVER_REFERENCE: _TEXT,
    P.REASON_STRING: _TEXT,
    P.RECEIVE_MAXIMUM: _U16,
    P.TOPIC_ALIAS_MAXIMUM: _U16,
    P.TOPIC_ALIAS: _U16,
    P.MAXIMUM_QOS: _FLAG,
    P.RETAIN_AVAILABLE: _FLAG,
    P.USER_PROPERTY: (Reader.pair, lambda pair: pack_text(pair[0]) + pack_text(pair[1])),
    P.MAXIMUM_PACKET_SIZE: _U32,
    P.WILDCARD_SUBSCRIPTION_AVAILABLE: _FLAG,
    P.SHARED_SUBSCRIPTION_AVAILABLE: _FLAG,
}
_NEVER_ZERO = {P.SUBSCRIPTION_ID, P.RECEIVE_MAXIMUM, P.MAXIMUM_PACKET_SIZE}


def _allow(*allowed: Property) -> Mapping[int, Property]:
    return {int(name): name for name in (*allowed, P.USER_PROPERTY)}


_OF_MESSAGE = (P.PAYLOAD_FORMAT, P.MESSAGE_EXPIRY, P.CONTENT_TYPE, P.RESPONSE_TOPIC, P.CORRELATION_DATA)
IN_CONNECT = _allow(
    P.SESSION_EXPIRY,
    P.AUTHENTICATION_METHOD,
    P.AUTHENTICATION_DATA,
    P.REQUEST_PROBLEM_INFORMATION,
    P.REQUEST_RESPONSE_INFORMATION,
    P.RECEIVE_MAXIMUM,
    P.TOPIC_ALIAS_MAXIMUM,
    P.MAXIMUM_PACKET_SIZE,
)
IN_WILL = _allow(*_OF_MESSAGE, P.WILL_DELAY)
IN_PUBLISH = _allow(*_OF_MESSAGE, P.TOPIC_ALIAS, P.SUBSCRIPTION_ID)
IN_ACK = _allow(P.REASON_STRING)
IN_SUBSCRIBE = _allow(P.SUBSCRIPTION_ID)
IN_UNSUBSCRIBE = _allow()
IN_DISCONNECT = _allow(P.SESSION_EXPIRY, P.REASON_STRING, P.SERVER_REFERENCE)


def read_properties(reader: Reader, allowed: Mapping[int, Property]) -> Properties:
    """Read a length, and the properties that it covers."""
    found: Properties = {}
    length = reader.varint()
    if not length:
        return found
    block = Reader(reader.take(length))
    while block.at < block.end:
        number = block.byte()
        name = allowed.get(number)
        if name is None:
            raise malformed(f"property {number:#04x} does not belong in this packet")
        kind = _TYPES[name]
        value = kind[0](block)
        if name is P.USER_PROPERTY:
            found.setdefault(name, []).append(value)
            if len(found[name]) > MOST_USER_PROPERTIES:
                raise ProtocolError(Reason.QUOTA_EXCEEDED, f"over {MOST_USER_PROPERTIES} user properties")
        elif name in found:
            raise violation(f"property {name.name} is given twice")
        elif (kind is _FLAG and value > 1) or (not value and name in _NEVER_ZERO):
            raise violation(f"property {name.name} cannot be {value}")
        else:
            found[name] = value
    return found


def pack_properties(properties: Properties) -> bytes:
    """The properties without their length, so that blocks can be joined."""
    return b"".join(
        bytes((name,)) + _TYPES[name][1](item)
        for name, value in properties.items()
        for item in (value if name is P.USER_PROPERTY else (value,))
    )


def with_length(block: bytes) -> bytes:
    return pack_varint(len(block)) + block


def without_subscription_id(block: bytes) -> bytes:
    """The forwarded properties of a PUBLISH, as they were before one subscription's identifier was added."""
    found = read_properties(Reader(with_length(block)), IN_PUBLISH)
    found.pop(Property.SUBSCRIPTION_ID, None)
    return pack_properties(found)
