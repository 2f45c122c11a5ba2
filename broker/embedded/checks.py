"""What the program publishes and subscribes to, held to the rules that a client's packets are."""

from __future__ import annotations

from broker.config import Zone
from broker.local.feeds import check_plain_filter
from broker.mqtt.packets import Message
from broker.mqtt.reasons import ProtocolError
from broker.mqtt.topics import check_name
from broker.routing.system import RESERVED, is_reserved
from broker.telemetry import quoted

_LONGEST_TOPIC = 65535


def checked_message(topic: str, payload: bytes | str, qos: int, retain: bool, zone: Zone) -> Message:
    """Raises ValueError or TypeError."""
    _check_text(topic)
    try:
        check_name(topic, zone.max_topic_levels)
    except ProtocolError as error:
        raise ValueError(f"{quoted(topic)}: {error}") from None
    if is_reserved(topic):
        raise ValueError(RESERVED)
    if not isinstance(payload, str | bytes | bytearray | memoryview):
        raise TypeError(f"a payload is bytes or str, not {type(payload).__name__}")
    if type(qos) is not int or not 0 <= qos <= zone.max_qos_allowed:
        raise ValueError(f"qos is a whole number from 0 to {zone.max_qos_allowed}, not {qos!r}")
    if retain and not zone.retain_available:
        raise ValueError(f"retain_available is off in zone {zone.name}")
    data = payload.encode() if isinstance(payload, str) else bytes(payload)
    message = Message.make(topic, data, qos, bool(retain))
    if message.size > zone.max_packet_size:
        raise ValueError(f"the message is over max_packet_size, {zone.max_packet_size} bytes")
    return message


def checked_filter(text: str) -> str:
    _check_text(text)
    try:
        check_plain_filter(text)
    except ProtocolError as error:
        raise ValueError(f"{quoted(text)}: {error}") from None
    return text


def _check_text(topic: object) -> None:
    if not isinstance(topic, str):
        raise TypeError(f"a topic is a str, not {type(topic).__name__}")
    if "\0" in topic or len(topic.encode()) > _LONGEST_TOPIC:  # [MQTT-4.7.3-2], [MQTT-4.7.3-3]
        raise ValueError(f"{quoted(topic)}: a topic has no NUL, and at most {_LONGEST_TOPIC} bytes")
