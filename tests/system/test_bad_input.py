"""Bad input costs its sender the connection, with a reason and a log line. Nobody else notices."""

import contextlib
import random
import socket
import time

import pytest

from tests.support import wire
from tests.support.client import unique
from tests.support.node import listener
from tests.support.waiting import PATIENCE
from tests.support.wire import V5, V311, Kind, Will, blob, frame

SETTINGS = {
    **listener("tight", zone={"idle_timeout": "1s", "max_packet_size": 1000}),
    **listener("limited", zone={"publish_limit": "1,200ms"}),
}

MALFORMED, PROTOCOL_ERROR = 0x81, 0x82
EITHER = {MALFORMED, PROTOCOL_ERROR}  # Where the spec forbids a thing and names neither.
DEEP = "/".join("a" * 129)


def bad_packets(version):
    """Packets that are wrong in every version, each with the reason codes that MQTT 5 allows for it."""
    empty = wire.properties(version, {})
    return {
        "reserved type": (b"\x00\x00", EITHER),
        "five length bytes": (b"\x30\xff\xff\xff\xff\x01", {MALFORMED}),
        "qos 3": (frame(0x36, blob("t") + b"\x00\x01" + empty), {MALFORMED}),
        "packet id 0": (wire.publish(version, "t", qos=1, packet_id=0), EITHER),
        "topic runs past the end": (frame(0x30, b"\x00\x09t"), {MALFORMED}),
        "topic not utf-8": (wire.publish(version, b"\xff\xfe"), {MALFORMED}),
        "topic with a surrogate": (wire.publish(version, b"\xed\xa0\x80"), {MALFORMED}),
        "topic with a null": (wire.publish(version, "a\0b"), {MALFORMED}),
        "topic with a wildcard": (wire.publish(version, "a/+"), {PROTOCOL_ERROR, 0x90}),
        "empty topic": (wire.publish(version, ""), {PROTOCOL_ERROR}),
        "topic of 129 levels": (wire.publish(version, DEEP), {0x90}),
        "filter of 129 levels": (wire.subscribe(version, 1, [(DEEP, 0)]), {0x8F}),
        "subscribe with wrong flags": (b"\x80" + wire.subscribe(version, 1, [("t", 0)])[1:], {MALFORMED}),
        "subscribe to nothing": (wire.subscribe(version, 1, []), {PROTOCOL_ERROR}),
        "subscribe at qos 3": (wire.subscribe(version, 1, [("t", 3)]), EITHER),
        "subscribe with reserved bits": (wire.subscribe(version, 1, [("t", 0x40)]), {MALFORMED}),
        "unsubscribe from nothing": (wire.unsubscribe(version, 1, []), {PROTOCOL_ERROR}),
        "pubrel with wrong flags": (b"\x60\x02\x00\x01", {MALFORMED}),
        "short puback": (b"\x40\x01\x00", {MALFORMED}),
        "ping with a body": (b"\xc0\x01\x00", {MALFORMED}),
        "second connect": (wire.connect(version, "again"), {PROTOCOL_ERROR}),
        "a server's packet": (b"\xd0\x00", EITHER),
        "auth without a method": (b"\xf0\x00", {PROTOCOL_ERROR}),
        "header of a packet over 16 MB": (b"\x30" + wire.varint(16 * 1024 * 1024), {0x95}),
    }


def publish_with(properties):
    return frame(0x30, blob("t") + wire.varint(len(properties)) + properties)


BAD_IN_MQTT_5 = {
    "unknown property": (publish_with(b"\x7f\x00"), {MALFORMED}),
    "property of another packet": (wire.publish(V5, "t", session_expiry=1), {MALFORMED}),
    "property twice": (publish_with(b"\x01\x00\x01\x00"), {PROTOCOL_ERROR}),
    "properties run past the end": (frame(0x30, blob("t") + b"\x20\x01"), {MALFORMED}),
    "user property not utf-8": (wire.publish(V5, "t", user=[(b"\xff", "v")]), {MALFORMED}),
    "subscription id in a publish": (wire.publish(V5, "t", subscription_ids=[1]), EITHER),
    "wildcard in a response topic": (wire.publish(V5, "t", response_topic="a/#"), {PROTOCOL_ERROR, 0x90}),
    "subscription id 0": (wire.subscribe(V5, 1, [("t", 0)], subscription_ids=[0]), {PROTOCOL_ERROR}),
    "retain handling 3": (wire.subscribe(V5, 1, [("t", 0x30)]), {PROTOCOL_ERROR}),
    "shared and no local": (wire.subscribe(V5, 1, [("$share/g/t", wire.NO_LOCAL)]), {PROTOCOL_ERROR}),
}


def with_flags(version, flags):
    return frame(
        0x10, blob("MQTT") + bytes([version, flags, 0, 0]) + wire.properties(version, {}) + blob("id")
    )


BAD_OPENINGS = {
    "http": (V311, b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"),
    "tls": (V311, b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03"),
    "publish first": (V311, wire.publish(V311, "t")),
    "ping first": (V311, wire.PINGREQ),
    "unknown protocol name": (V311, wire.connect(V311, "id").replace(b"MQTT", b"AMQP")),
    "reserved flag": (V5, with_flags(V5, 0x03)),
    "will qos without a will": (V311, with_flags(V311, 0x0A)),
    "user name missing": (V311, with_flags(V311, 0x82)),
    "password without a user name": (V311, wire.connect(V311, "id", password="p")),
    "will at qos 3": (V5, wire.connect(V5, "id", will=Will("t", qos=3))),
    "wildcard in the will": (V5, wire.connect(V5, "id", will=Will("t/#"))),
    "will of 129 levels": (V5, wire.connect(V5, "id", will=Will(DEEP))),
    "id not utf-8": (V5, wire.connect(V5, b"\xff")),
    "receive maximum 0": (V5, wire.connect(V5, "id", receive_maximum=0)),
    "maximum packet size 0": (V5, wire.connect(V5, "id", maximum_packet_size=0)),
    "header of a connect over 16 MB": (V311, b"\x10" + wire.varint(200_000_000)),
}


@pytest.fixture(autouse=True)
def bystander(tuned_node):
    topic = unique()
    client = tuned_node.connect().subscribe(topic, 1)
    yield
    client.publish(topic, "undisturbed", 1)
    assert client.receive().payload == b"undisturbed"


@pytest.mark.parametrize("name", bad_packets(V311))
def test_a_bad_packet_closes_an_mqtt_3_connection(tuned_node, name):
    client = tuned_node.connect(version=V311)
    client.send(bad_packets(V311)[name][0])
    assert client.wait_closed() is None


@pytest.mark.parametrize("name", bad_packets(V5) | BAD_IN_MQTT_5)
def test_a_bad_packet_closes_an_mqtt_5_connection_with_its_reason(tuned_node, name):
    packet, reasons = (bad_packets(V5) | BAD_IN_MQTT_5)[name]
    client = tuned_node.connect()
    client.send(packet)
    assert client.wait_closed() in reasons


@pytest.mark.parametrize("name", BAD_OPENINGS)
def test_a_bad_first_packet_is_refused_without_waiting_for_more(tuned_node, name):
    version, opening = BAD_OPENINGS[name]
    client = tuned_node.dial(version)
    client.send(opening)
    client.wait_closed(timeout=8)  # Sooner than the 10 s that silence is given.
    assert all(connack.reason for connack in client.take(Kind.CONNACK))


@pytest.mark.parametrize("topic_filter", ["", "a/#/b", "a#", "a/+b", "$share/g", "$share//t", "$share/+/t"])
def test_a_bad_filter_is_never_granted(tuned_node, version, topic_filter):
    client = tuned_node.connect(version=version)
    try:
        assert client.try_subscribe((topic_filter, 0)) == [0x8F if version == V5 else 0x80]
    except ConnectionError:  # The spec allows either a refusal in SUBACK or a close.
        assert client.wait_closed() in (EITHER | {0x8F} if version == V5 else {None})


def test_128_levels_are_allowed(tuned_node, version):
    topic = "/".join([unique(), *"a" * 127])
    client = tuned_node.connect(version=version).subscribe(topic[:-1] + "+")
    client.publish(topic, "deep")
    assert client.receive().topic == topic


def test_the_size_limit_is_advertised_and_exact(tuned_node):
    client = tuned_node.connect(listener="tight")
    assert client.connack.props["maximum_packet_size"] == 1000
    fits, over = (client.encode("t", b"x" * size, 1) for size in (991, 992))
    assert len(fits) == 1000
    client.send(fits)
    assert client.expect(Kind.PUBACK).reason == 0
    client.send(over)
    assert client.wait_closed() == 0x95


def test_a_client_in_the_middle_of_an_oversized_packet_still_gets_the_reason(tuned_node):
    client = tuned_node.connect(listener="tight")
    with contextlib.suppress(ConnectionError):
        client.publish("t", b"x" * 2_000_000)
    assert client.wait_closed() == 0x95


@pytest.mark.parametrize("name", ["external", "limited"])
def test_the_packets_before_a_bad_one_take_effect_and_those_after_it_do_not(tuned_node, name):
    topic = unique()
    subscriber = tuned_node.connect().subscribe(topic)
    client = tuned_node.connect(listener=name, will=Will(topic))
    client.send(client.encode(topic, "1"), client.encode(topic, "2"), b"\x00\x00", client.encode(topic, "3"))
    assert subscriber.payloads(3) == [b"1", b"2", b"gone"]
    assert subscriber.drain() == []


def test_a_socket_that_does_not_finish_connect_in_time_is_closed(tuned_node):
    started = time.monotonic()
    prompt = tuned_node.connect(listener="tight")
    silent, dribbling = tuned_node.dial(listener="tight"), tuned_node.dial(listener="tight")
    for byte in wire.connect(V5, "x" * 200)[:-1]:
        dribbling.send(bytes([byte]))
        if dribbling.read(0.05):
            break
    else:
        pytest.fail("a byte now and then kept the socket open")
    assert time.monotonic() - started > 0.95
    silent.wait_closed(timeout=5)
    assert prompt.ping()


def test_the_log_names_the_client_and_the_cause_and_keeps_its_text_as_text(start_node):
    node = start_node({"mqtt.max_packet_size": 1000, "zone.external.idle_timeout": "1s"})
    silent = node.dial()
    node.connect("too-large").send(wire.publish(V5, "t", b"x" * 4993))
    node.connect("too-deep").send(wire.publish(V5, DEEP))
    node.connect("garbled\n\x1b[2Jsecond line").send(wire.publish(V5, b"\xff"))
    node.wait_for_log("too-large", "5000")
    node.wait_for_log("too-deep", "level")
    node.wait_for_log("garbled", "second line", "UTF-8")
    node.wait_for_log(f"127.0.0.1:{silent.socket.getsockname()[1]}", "CONNECT")
    assert "\x1b" not in node.log


def test_a_stream_of_bad_clients_cannot_flood_the_log(start_node):
    node = start_node()
    for _ in range(300):
        client = node.dial()
        client.send(b"\x00\x00")
        client.wait_closed()
        client.close()
    assert len(node.log.splitlines()) < 100


def test_damaged_sessions_never_crash_an_actor(tuned_node, version):
    chance = random.Random(version)
    will = Will("fuzz/will", qos=1, props={"will_delay": 1, "user": [("a", "b")]})
    session = [
        wire.connect(
            version, "fuzz", will=will, user="u", password="p", receive_maximum=2, topic_alias_maximum=2
        ),
        wire.subscribe(version, 1, [("fuzz/+", 2), ("$share/g/fuzz/#", 1)], subscription_ids=[7]),
        wire.publish(version, "fuzz/a", "x", 2, 2, topic_alias=1, message_expiry=5, user=[("a", "b")]),
        wire.publish(version, "fuzz/b", "x", 1, 3, retain=True, response_topic="r"),
        *(wire.ack(kind, 2) for kind in (Kind.PUBREL, Kind.PUBACK, Kind.PUBREC, Kind.PUBCOMP)),
        wire.unsubscribe(version, 4, ["fuzz/+"]),
        wire.disconnect(),
    ]
    for _ in range(400):
        stream = bytearray(b"".join(session))
        for _ in range(chance.randint(1, 3)):
            stream[chance.randrange(len(stream))] = chance.choice(
                [0, 1, 0x7F, 0x80, 0xFF, chance.randrange(256)]
            )
        with (
            socket.create_connection(tuned_node.address, PATIENCE) as peer,
            contextlib.suppress(ConnectionError),
        ):
            peer.sendall(stream)
            with contextlib.suppress(OSError):  # The node may have reset it already.
                peer.shutdown(socket.SHUT_WR)
            while peer.recv(65536):
                pass
    assert [actor["name"] for actor in tuned_node.actors() if actor["restarts"]] == []
    tuned_node.check_log()
