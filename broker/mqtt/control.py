"""Decoding the body of every packet that a client sends, but for PUBLISH."""

from __future__ import annotations

from broker.mqtt import properties as props
from broker.mqtt.packets import (
    MQTT_5,
    MQTT_31,
    MQTT_311,
    Ack,
    Connect,
    Disconnect,
    Options,
    Subscribe,
    Unsubscribe,
    Will,
)
from broker.mqtt.properties import Properties, Property, pack_properties, read_properties
from broker.mqtt.reasons import ProtocolError, Reason, malformed, violation
from broker.mqtt.topics import SHARE_PREFIX, check_filter, check_name
from broker.mqtt.wire import Reader

MOST_FILTERS, MOST_LEVELS = 10_000, 50_000
"""In one SUBSCRIBE or UNSUBSCRIBE, which is handled in one piece."""

_PROTOCOL_NAMES = {MQTT_31: b"MQIsdp", MQTT_311: b"MQTT", MQTT_5: b"MQTT"}
_PLAIN_OPTIONS = (Options(0), Options(1), Options(2))


def read_version(reader: Reader) -> tuple[int, bool]:
    """The version, and whether the client is a bridge. Mosquitto's say so in the level's top bit."""
    name, level = reader.binary(), reader.byte()
    version = level & 0x7F if level in (0x80 | MQTT_31, 0x80 | MQTT_311) else level
    if name not in (b"MQTT", b"MQIsdp"):
        raise malformed("the protocol name is not MQTT")
    if _PROTOCOL_NAMES.get(version) != name:
        raise ProtocolError(Reason.UNSUPPORTED_PROTOCOL_VERSION, f"protocol level {level} is not supported")
    return version, version != level


def read_connect(reader: Reader, size: int, version: int, max_levels: int) -> Connect:
    """Read what follows the protocol level."""
    flags, keep_alive = reader.byte(), reader.u16()
    if flags & 0x01:
        raise malformed("the reserved CONNECT flag is set")  # [MQTT-3.1.2-3]
    if flags & 0x18 == 0x18 or (flags & 0x38 and not flags & 0x04):
        raise malformed("the will flags contradict each other")  # [MQTT-3.1.2-11], -12, -13
    if version == MQTT_311 and flags & 0xC0 == 0x40:
        raise malformed("a password is given without a user name")  # 3.1.1 [MQTT-3.1.2-22]
    found = read_properties(reader, props.IN_CONNECT) if version == MQTT_5 else {}
    if found and Property.AUTHENTICATION_DATA in found and Property.AUTHENTICATION_METHOD not in found:
        raise violation("authentication data is given without a method")  # 5.0 section 3.1.2.11.10
    client_id = reader.text()
    will = _read_will(reader, flags, version, max_levels) if flags & 0x04 else None
    username = reader.text() if flags & 0x80 else None
    password = reader.binary() if flags & 0x40 else None
    reader.finish()
    return Connect(size, version, client_id, bool(flags & 0x02), keep_alive, will, username, password, found)


def _read_will(reader: Reader, flags: int, version: int, max_levels: int) -> Will:
    found = read_properties(reader, props.IN_WILL) if version == MQTT_5 else {}
    topic, payload = reader.text(), reader.binary()
    check_name(topic, max_levels)
    lifetime, delay = found.pop(Property.MESSAGE_EXPIRY, None), found.pop(Property.WILL_DELAY, 0)
    return Will(topic, payload, flags >> 3 & 3, bool(flags & 0x20), forwarded(found), lifetime, delay)


def forwarded(found: Properties) -> bytes:
    """Check and encode the properties that go on to subscribers."""
    if Property.SUBSCRIPTION_ID in found:
        raise violation("a client's PUBLISH holds a subscription identifier")  # [MQTT-3.3.4-6]
    response_topic = found.get(Property.RESPONSE_TOPIC)
    if response_topic is not None and (not response_topic or "+" in response_topic or "#" in response_topic):
        raise violation("the response topic is empty or holds a wildcard")  # [MQTT-3.3.2-14]
    return pack_properties(found)


def read_subscribe(
    reader: Reader, size: int, version: int, max_levels: int, bridge: bool = False, no_echo: bool = False
) -> Subscribe:
    packet_id = reader.packet_id()
    identifier = 0
    if version == MQTT_5:
        identifier = read_properties(reader, props.IN_SUBSCRIBE).get(Property.SUBSCRIPTION_ID, 0)
    filters: list[tuple[str, Options]] = []
    _check_levels(reader)
    while _has_more(reader, len(filters)):
        text, bits = reader.text(), reader.byte()
        check_filter(text, max_levels)
        if bits & (0xC0 if version == MQTT_5 else 0xFC):
            raise malformed("reserved subscription option bits are set")  # [MQTT-3.8.3-5]
        if bits & 0x03 == 0x03 or bits & 0x30 == 0x30:
            raise violation("a subscription's QoS or Retain Handling is 3")
        if bits & 0x04 and text.startswith(SHARE_PREFIX):
            raise violation("a shared subscription has No Local set")  # [MQTT-3.8.3-4]
        if bridge:  # No Local, or its own messages would loop; and Retain As Published
            bits |= 0x08 if text.startswith(SHARE_PREFIX) else 0x0C
        elif no_echo and version != MQTT_5 and not text.startswith(SHARE_PREFIX):
            bits |= 0x04
        if bits < 3 and not identifier:
            filters.append((text, _PLAIN_OPTIONS[bits]))
        else:
            filters.append((text, Options(bits & 3, bool(bits & 4), bool(bits & 8), bits >> 4, identifier)))
    return Subscribe(size, packet_id, filters)


def read_unsubscribe(reader: Reader, size: int, version: int, max_levels: int) -> Unsubscribe:
    packet_id = reader.packet_id()
    if version == MQTT_5:
        read_properties(reader, props.IN_UNSUBSCRIBE)
    filters: list[str] = []
    _check_levels(reader)
    while _has_more(reader, len(filters)):
        filters.append(reader.text())
        check_filter(filters[-1], max_levels)
    return Unsubscribe(size, packet_id, filters)


def _check_levels(reader: Reader) -> None:
    if reader.end - reader.at > MOST_LEVELS and reader.data.count(b"/", reader.at, reader.end) > MOST_LEVELS:
        raise ProtocolError(Reason.QUOTA_EXCEEDED, f"over {MOST_LEVELS} topic levels in one packet")


def _has_more(reader: Reader, filters_read: int) -> bool:
    if reader.at == reader.end:
        if not filters_read:
            raise violation("the packet has no topic filter")  # [MQTT-3.8.3-2], [MQTT-3.10.3-2]
        return False
    if filters_read == MOST_FILTERS:
        raise ProtocolError(Reason.QUOTA_EXCEEDED, f"over {MOST_FILTERS} topic filters in one packet")
    return True


def read_ack(reader: Reader, size: int, version: int, kind: int) -> Ack:
    packet_id = reader.packet_id()
    reason = 0
    if version == MQTT_5 and reader.at < reader.end:
        reason = reader.byte()
        if reader.at < reader.end:
            read_properties(reader, props.IN_ACK)
    reader.finish()
    return Ack(size, kind, packet_id, reason)


def read_disconnect(reader: Reader, size: int, version: int) -> Disconnect:
    reason, session_expiry = 0, None
    if version == MQTT_5 and reader.at < reader.end:
        reason = reader.byte()
        if reader.at < reader.end:
            session_expiry = read_properties(reader, props.IN_DISCONNECT).get(Property.SESSION_EXPIRY)
    reader.finish()
    return Disconnect(size, reason, session_expiry)


def sniff_version(start: bytes) -> int:
    """The version in which to answer a stream that begins so. 0 if it is too short to say."""
    if b"\0\4MQTT\5" in start[:12]:
        return MQTT_5
    return MQTT_311 if len(start) >= 12 else 0
