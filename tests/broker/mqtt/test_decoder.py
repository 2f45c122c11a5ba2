"""Good streams mean what was written, however they are cut, and no stream breaks the decoder."""

import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.mqtt.decoder import Decoder
from broker.mqtt.encoder import publish_head
from broker.mqtt.packets import Options
from broker.mqtt.properties import pack_properties
from tests.broker.mqtt import streams as s
from tests.broker.mqtt.streams import NOW, Rules, connected, decode, read_block
from tests.support import wire
from tests.support.wire import V5, V31, V311, Kind

wills = st.builds(wire.Will, s.topics, st.binary(max_size=4), st.integers(0, 2), st.booleans(), s.forwarded)
connect_properties = st.fixed_dictionaries(
    {},
    optional={
        "session_expiry": s.u32s,
        "receive_maximum": s.ids,
        "maximum_packet_size": st.integers(1, wire.FOREVER),
        "topic_alias_maximum": st.integers(0, 0xFFFF),
        "request_problem_info": st.integers(0, 1),
        "request_response_info": st.integers(0, 1),
        "auth_method": s.texts,
    },
)


def cut(data, places):
    edges = sorted({0, len(data), *(place % (len(data) + 1) for place in places)})
    return [data[start:end] for start, end in itertools.pairwise(edges)]


@given(s.streams())
def test_a_stream_means_what_was_written(stream):
    version, data, meaning = stream
    decoder = connected(version)
    assert decode(decoder, data) == meaning
    assert decoder.buffered == 0


@given(s.versions, s.texts, st.booleans(), st.integers(0, 0xFFFF), st.none() | wills, st.data())
def test_a_connect_means_what_was_written(version, client_id, clean, keepalive, will, data):
    user, props = data.draw(st.none() | s.texts), data.draw(connect_properties)
    password = data.draw(st.none() | st.binary(max_size=4)) if user is not None or version == V5 else None
    head = wire.connect(
        version, client_id, clean=clean, keepalive=keepalive, will=will, user=user, password=password, **props
    )
    got = decode(Decoder(Rules()), head).connect
    assert (got.size, got.version, got.client_id, got.clean_start) == (len(head), version, client_id, clean)
    assert (got.keep_alive, got.username, got.password) == (keepalive, user, password)
    assert read_block(pack_properties(got.properties)) == (props if version == V5 else {})
    if will is None:
        assert got.will is None
    else:
        assert (got.will.topic, got.will.payload) == (will.topic, will.payload)
        assert (got.will.qos, got.will.retain) == (will.qos, will.retain)
        assert read_block(got.will.properties) == (will.props if version == V5 else {})


def test_a_wills_delay_is_not_forwarded_and_its_lifetime_runs_from_its_publication():
    will = wire.Will("t", props={"will_delay": 5, "message_expiry": 60, "content_type": "x"})
    got = decode(Decoder(Rules()), wire.connect(V5, "c", will=will)).connect.will
    message = got.message(NOW + 100)
    assert (got.delay, message.expires_at) == (5, NOW + 160)
    assert read_block(message.properties) == {"content_type": "x"}


@given(s.streams(), st.lists(st.integers(0, 1 << 16), max_size=8))
def test_any_split_gives_the_same_packets(stream, places):
    version, data, _ = stream
    data = wire.connect(version, "c") + data
    whole = decode(Decoder(Rules()), data)
    assert whole.error is None
    assert decode(Decoder(Rules()), *cut(data, places)) == whole
    assert decode(Decoder(Rules()), *cut(data, range(600))) == whole


@given(st.none() | s.versions, st.binary(max_size=40))
def test_any_bytes_give_packets_a_protocol_error_or_a_wait(version, data):
    decoder = Decoder(Rules()) if version is None else connected(version)
    got = decode(decoder, data)
    assert got.error or got.size + decoder.buffered == len(data)


def test_a_damaged_stream_gives_only_protocol_errors_and_the_same_for_any_split(any_version):
    v, chance, reasons = any_version, random.Random(1), set()
    props = {"message_expiry": 5, "response_topic": "r", "correlation_data": b"c", "user": [("k", "v")]}
    packets = [
        wire.publish(v, "a/b", "x"),
        wire.publish(v, "a/b", "x", 1) * 2,
        wire.publish(v, "a", "x", 2, topic_alias=1, **props),
        wire.subscribe(v, 1, [("a/+/#", 1), ("$share/g/a", 0)], subscription_ids=[300]),
        wire.unsubscribe(v, 1, ["a/#"]),
        wire.ack(Kind.PUBACK, 1) * 2,
        wire.ack(Kind.PUBREL, 1),
        wire.disconnect(session_expiry=1) if v == V5 else wire.disconnect(),
    ]
    hello = wire.connect(v, "c", will=wire.Will("w", props=props), user="u", password="p", session_expiry=1)
    for _ in range(4000):
        data = bytearray(hello + b"".join(chance.choices(packets, k=2)))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(0 if chance.random() < 0.2 else len(hello), len(data))
            byte = chance.choice([0, 1, 2, 0x23, 0x7F, 0x80, 0xFF, chance.randrange(256)])
            data[at : at + chance.randint(0, 1)] = bytes([byte] * chance.randint(0, 1))
        data, decoder = bytes(data), Decoder(Rules(max_packet_size=1000))
        whole = decode(decoder, data)
        assert whole.error or whole.size + decoder.buffered == len(data), data
        parts = cut(data, [chance.randrange(len(data)) for _ in range(6)])
        assert decode(Decoder(decoder.rules), *parts) == whole, data
        reasons.add(whole.error and whole.error[0])
    assert {None, 0x81, 0x82, 0x8F, 0x90, 0x95} <= reasons


@given(s.streams())
def test_a_kept_head_is_the_one_that_a_subscriber_needs(stream):
    version, data, _ = stream
    padded = b"\x30\x85\x80\x00\x00\x01t\x00x"
    for packet in connected(version).feed(padded + data, NOW).ordered:
        if getattr(packet, "head3", b""):
            assert packet.head3 == publish_head(packet.variant(packet.qos, False), packet.topic, 0)


def test_an_alias_stands_for_the_topic_last_given_with_it():
    sent = [("a", 1), ("b", 10), ("", 1), ("", 1), ("", 10), ("c", 1), ("", 1)]
    got = decode(connected(V5), b"".join(wire.publish(V5, topic, topic_alias=n) for topic, n in sent))
    assert [(m[0], m[-1]) for m in got.ordered] == [(topic, {}) for topic in "abaabcc"]


def test_publishes_that_begin_alike_may_differ_in_their_properties():
    data = wire.publish(V5, "t", "abc") + wire.publish(V5, "t", "a", payload_format=1)
    got = decode(connected(V5), data * 2)
    assert [(m[1], m[-1]) for m in got.ordered] == [(b"abc", {}), (b"a", {"payload_format": 1})] * 2


def test_only_mqtt_31_may_mark_a_resent_control_packet(any_version):
    v = any_version
    for packet in (wire.ack(Kind.PUBREL, 1), wire.subscribe(v, 1, [("a", 0)]), wire.unsubscribe(v, 1, ["a"])):
        got = decode(connected(v), bytes([packet[0] | 0x08]) + packet[1:])
        assert got == decode(connected(v), packet) if v == V31 else got.error[0] == 0x81


@pytest.mark.parametrize("version", [V31, V311])
def test_a_bridge_subscribes_with_no_local_and_retain_as_published(version):
    data = wire.connect(version, "c", level=0x80 | version)
    got = decode(Decoder(Rules()), data + wire.subscribe(version, 1, [("#", 1), ("$share/g/#", 0)]))
    assert got.connect.version == version
    assert [options for _, options in got.ordered[0].filters] == [
        Options(1, True, True),
        Options(0, False, True),
    ]


@given(
    s.versions,
    st.sampled_from(["a/b", "a/b/c/d", "", "a/+", "#", "a\0", "é", "t" * 300]),
    st.sampled_from([0, 1, 3, 120, 130, 20_000]),
    st.integers(0, 2),
    st.sampled_from([{}, {"max_topic_levels": 3}, {"max_packet_size": 100}, {"max_qos_allowed": 0}]),
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 255)), max_size=1),
    st.sampled_from([0, 0, 0, -1, 2]),
)
@settings(max_examples=2000)
def test_the_short_way_for_one_publish_agrees_with_the_long_one(
    version, topic, size, qos, rules, flips, more
):
    packet = bytearray(wire.publish(version, topic, bytes(size), qos, 7) + b"\xc0\0")
    for at, value in flips:
        packet[at % len(packet)] = value
    data = bytes(packet[: len(packet) - 2 + more])
    if (short := connected(version, **rules).only_publish(data)) is not None:
        decoded = connected(version, **rules).feed(data, NOW)
        assert (decoded.error, decoded.size) == (None, len(data))
        (long,) = decoded.ordered
        assert [getattr(short, name) for name in short.__slots__] == [
            getattr(long, n) for n in long.__slots__
        ]


@pytest.mark.parametrize("version", [V311, V5])
@pytest.mark.parametrize("size", [10, 1000])
def test_a_plain_publish_takes_the_short_way(version, size):
    message = connected(version).only_publish(wire.publish(version, "a/b", bytes(size), 1, 7))
    assert (message.topic, message.payload, message.packet_id) == ("a/b", bytes(size), 7)
