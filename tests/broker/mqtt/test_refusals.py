"""Each kind of bad packet, with its reason code and the words that name its cause."""

import pytest

from broker.mqtt.decoder import LARGEST_CONNECT, Decoder
from tests.broker.mqtt.streams import Rules, connected, decode
from tests.support.wire import (
    NO_LOCAL,
    PINGREQ,
    V5,
    V31,
    V311,
    Will,
    blob,
    connect,
    disconnect,
    frame,
    publish,
    subscribe,
    unsubscribe,
    varint,
)

MALFORMED, VIOLATION = 0x81, 0x82


def with_flags(flags, version=V311):
    packet = connect(version, "c")
    return packet[:9] + bytes([flags]) + packet[10:]


def with_block(block):
    return frame(0x30, blob("t") + varint(len(block)) + block)


def in_any_version(v):
    never = (0x00, 0x20, 0x90, 0xB0, 0xD0, 0x11, 0x41, 0x52, 0x60, 0x72, 0x80, 0xA0, 0xC1, 0xE1, 0xF1)
    return [
        *((frame(first, b"\0\1"), MALFORMED, f"begins with {first:#04x}") for first in never),
        (b"\x30\xff\xff\xff\xff", MALFORMED, "over four bytes"),
        (connect(v, "c"), VIOLATION, "second CONNECT"),
        (frame(0xF0), VIOLATION, "AUTH"),
        (frame(0xC0, b"\0"), MALFORMED, "left over"),
        (publish(v, "t", qos=3), MALFORMED, "QoS 3"),
        (publish(v, "t", dup=True), MALFORMED, "DUP"),
        (publish(v, "t", qos=1, packet_id=0), MALFORMED, "identifier is 0"),
        (frame(0x30), MALFORMED, "middle of its header"),
        (frame(0x30, b"\0\5t"), MALFORMED, "middle of its header"),
        (frame(0x32, blob("t") + b"\1"), MALFORMED, "middle of its header"),
        (publish(v, ""), VIOLATION, "topic is empty"),
        (publish(v, "a/+"), 0x90, "wildcard"),
        (publish(v, "a#"), 0x90, "wildcard"),
        (publish(v, "/" * 128), 0x90, "over 128 levels"),
        (publish(v, "a\0"), MALFORMED, "null"),
        *((publish(v, raw), MALFORMED, "UTF-8") for raw in (b"\xff", b"\xed\xa0\x80", b"\xc0\x80", b"\xc3")),
        (frame(0x40, b"\1"), MALFORMED, "middle of a field"),
        (frame(0x62, b"\0\0"), MALFORMED, "identifier is 0"),
        (subscribe(v, 0, [("a", 0)]), MALFORMED, "identifier is 0"),
        (subscribe(v, 1, []), VIOLATION, "no topic filter"),
        (subscribe(v, 1, [("a", 3)]), VIOLATION, "is 3"),
        (subscribe(v, 1, [("a", 0x40)]), MALFORMED, "reserved"),
        (subscribe(v, 1, [("a", 0), ("a/#/b", 0)]), 0x8F, "last level"),
        (subscribe(v, 1, [("/" * 128, 0)]), 0x8F, "over 128 levels"),
        (subscribe(v, 1, [("a", 0)] * 10_001), 0x97, "over 10000 topic filters"),
        (frame(0x82, subscribe(v, 1, [("a", 0)])[2:-1]), MALFORMED, "middle of a field"),
        (frame(0xA2, unsubscribe(v, 1, ["ab"])[2:-1]), MALFORMED, "middle of a string"),
        (unsubscribe(v, 1, []), VIOLATION, "no topic filter"),
        (unsubscribe(v, 1, ["a+"]), 0x8F, "whole level"),
    ]


IN_MQTT_3 = [
    (subscribe(V311, 1, [("a", NO_LOCAL)]), MALFORMED, "reserved"),
    (frame(0x40, b"\0\1\0"), MALFORMED, "left over"),
    (disconnect(4), MALFORMED, "left over"),
]
IN_MQTT_5 = [
    (frame(0x30, blob("t")), MALFORMED, "middle of its header"),
    (frame(0x30, blob("t") + b"\5\1"), MALFORMED, "middle of a field"),
    (frame(0x30, blob("t") + b"\x80\x80\x80\x80\0"), MALFORMED, "over four bytes"),
    (frame(0x30, blob("t") + b"\3\2\0\0payload"), MALFORMED, "middle of a field"),
    (with_block(b"\x7f\0"), MALFORMED, "0x7f does not belong"),
    (with_block(b"\1\0\1\0"), VIOLATION, "given twice"),
    (publish(V5, "t", session_expiry=1), MALFORMED, "does not belong"),
    (publish(V5, "t", payload_format=2), VIOLATION, "cannot be 2"),
    (publish(V5, "t", subscription_ids=[1]), VIOLATION, "subscription identifier"),
    (publish(V5, "t", response_topic="a/#"), VIOLATION, "response topic"),
    (publish(V5, "t", user=[("k", b"\xff")]), MALFORMED, "UTF-8"),
    (publish(V5, "t", user=[("k", "v")] * 1001), 0x97, "over 1000 user properties"),
    (publish(V5, "t", topic_alias=0), 0x94, "alias 0 is out of range"),
    (publish(V5, "t", topic_alias=11), 0x94, "alias 11 is out of range"),
    (publish(V5, "", topic_alias=1), VIOLATION, "not been set"),
    (subscribe(V5, 1, [("a", 0x30)]), VIOLATION, "is 3"),
    (subscribe(V5, 1, [("$share/g/a", NO_LOCAL)]), VIOLATION, "No Local"),
    (subscribe(V5, 1, [("a", 0)], subscription_ids=[0]), VIOLATION, "cannot be 0"),
    (subscribe(V5, 1, [("a", 0)], subscription_ids=[1, 2]), VIOLATION, "given twice"),
    (frame(0x50, b"\0\1\0\0\0"), MALFORMED, "left over"),
    (disconnect(will_delay=1), MALFORMED, "does not belong"),
]
AS_FIRST_PACKET = [
    (b"G", VIOLATION, "not CONNECT"),
    (PINGREQ, VIOLATION, "not CONNECT"),
    (frame(0x10), MALFORMED, "middle of a string"),
    (connect(V311, "c").replace(b"MQTT", b"HTTP"), MALFORMED, "not MQTT"),
    *((connect(V311, "c", level=level), 0x84, f"level {level}") for level in (3, 6, 0x85)),
    (connect(V31, "c", level=4), 0x84, "level 4"),
    (with_flags(0x01), MALFORMED, "reserved"),
    *((with_flags(flags), MALFORMED, "will flags") for flags in (0x08, 0x10, 0x20, 0x1C)),
    *((with_flags(flags), MALFORMED, "middle of a string") for flags in (0x04, 0x80)),
    (connect(V311, "c", password="p"), MALFORMED, "without a user name"),
    (frame(0x10, connect(V311, "c")[2:] + b"x"), MALFORMED, "1 bytes left over"),
    (connect(V311, b"\xff"), MALFORMED, "UTF-8"),
    (connect(V311, "c", will=Will("a/#")), 0x90, "wildcard"),
    (connect(V5, "c", will=Will("t", props={"topic_alias": 1})), MALFORMED, "does not belong"),
    (connect(V5, "c", receive_maximum=0), VIOLATION, "cannot be 0"),
    (connect(V5, "c", maximum_packet_size=0), VIOLATION, "cannot be 0"),
    (connect(V5, "c", request_problem_info=2), VIOLATION, "cannot be 2"),
    (connect(V5, "c", auth_data=b"x"), VIOLATION, "without a method"),
]


def short(value):
    return value[:8].hex() if isinstance(value, bytes) else None


@pytest.mark.parametrize(
    ("version", "packet", "reason", "words"),
    [(V311, *case) for case in in_any_version(V311) + IN_MQTT_3]
    + [(V5, *case) for case in in_any_version(V5) + IN_MQTT_5],
    ids=short,
)
def test_a_bad_packet_gets_its_reason_and_only_what_came_before_it_counts(version, packet, reason, words):
    good = publish(version, "good", "x")
    got = decode(connected(version), good + packet + good)
    assert got.error[0] == reason
    assert words in got.error[1]
    assert [message[0] for message in got.ordered] == ["good"]


@pytest.mark.parametrize(("packet", "reason", "words"), AS_FIRST_PACKET, ids=short)
def test_a_bad_first_packet_gets_its_reason(packet, reason, words):
    got = decode(Decoder(Rules()), packet)
    assert (got.connect, got.error[0]) == (None, reason)
    assert words in got.error[1]


@pytest.mark.parametrize("qos", [0, 1, 2])
@pytest.mark.parametrize("retain", [False, True])
@pytest.mark.parametrize("max_qos", [0, 1, 2])
@pytest.mark.parametrize("may_retain", [False, True])
def test_qos_and_retain_are_refused_exactly_where_the_rules_say(qos, retain, max_qos, may_retain):
    rules = {"max_qos_allowed": max_qos, "retain_available": may_retain}
    expected = 0x9B if qos > max_qos else 0x9A if retain and not may_retain else None
    published = decode(connected(V5, **rules), publish(V5, "t", qos=qos, retain=retain))
    willed = decode(Decoder(Rules(**rules)), connect(V5, "c", will=Will("t", qos=qos, retain=retain)))
    assert [got.error and got.error[0] for got in (published, willed)] == [expected] * 2
    assert (willed.connect is None) == bool(expected)


@pytest.mark.parametrize("limit", [100, 129, 131, 20_000])
def test_the_size_limit_is_exact_and_judged_from_the_header(any_version, limit):
    by_size = (publish(any_version, "t", bytes(n)) for n in range(limit - 10, limit))
    fits, *larger = [packet for packet in by_size if len(packet) >= limit]
    decoder = connected(any_version, max_packet_size=limit)
    assert decode(decoder, fits).size == limit
    header = larger[0][: larger[0].index(blob("t"))]
    assert decode(decoder, header).error[0] == 0x95
    assert decoder.buffered == 0


def test_a_stranger_gets_less_room_than_a_client():
    header = varint(LARGEST_CONNECT)
    assert decode(Decoder(Rules()), b"\x10" + header).error[0] == 0x95
    assert decode(Decoder(Rules()), connect(V311, "c") + b"\x30" + header).error is None


def test_an_oversized_connect_is_refused_in_its_own_version():
    decoder = Decoder(Rules(max_packet_size=50))
    assert decode(decoder, connect(V5, "c" * 50)).error[0] == 0x95
    assert decoder.version == V5
