"""CONNECT, keep-alive and takeover."""

import time

import pytest

from tests.support import wire
from tests.support.client import unique
from tests.support.node import listener
from tests.support.wire import V5, V31, V311, Kind, Will

SETTINGS = listener("strict", zone={"max_keepalive": 1, "max_clientid_len": 30})


def test_every_version_reaches_every_other_on_one_port(node):
    topic = unique()
    clients = [node.connect(version=version).subscribe(topic, 1) for version in (V31, V311, V5)]
    for client in clients:
        client.publish(topic, b"%d" % client.version, 1)
    assert [client.payloads(3) for client in clients] == [[b"3", b"4", b"5"]] * 3


def test_packets_sent_behind_connect_take_effect_in_order(node, any_version):
    topic, client = unique(), node.dial(any_version)
    client.send(
        wire.connect(any_version, unique()),
        wire.publish(any_version, topic, "early"),
        wire.subscribe(any_version, 1, [(topic, 0)]),
        wire.publish(any_version, topic, "subscribed"),
        wire.unsubscribe(any_version, 2, [topic]),
        wire.publish(any_version, topic, "late"),
    )
    client.expect(Kind.UNSUBACK)
    assert client.expect(Kind.CONNACK).reason == 0
    assert client.expect(Kind.SUBACK).reasons == [0]
    assert [message.payload for message in client.drain()] == [b"subscribed"]


def test_a_stream_may_arrive_a_byte_at_a_time(node, version):
    topic, client = unique(), node.dial(version)
    stream = wire.connect(version, unique(), user="u", password="p", will=Will(unique()))
    stream += wire.subscribe(version, 1, [(topic, 1)]) + wire.publish(version, topic, b"x" * 130, 1)
    for byte in stream:
        client.send(bytes([byte]))
        client.read(0.001)
    assert client.receive().payload == b"x" * 130


def test_clients_without_an_id_are_assigned_different_ones(node):
    first, second = node.connect("", durable=True), node.connect("")
    assigned = first.connack.props["assigned_client_id"]
    assert assigned not in ("", second.connack.props["assigned_client_id"])
    first.disconnect()
    assert node.connect(assigned, durable=True).connack.session_present


def test_mqtt_311_clients_without_an_id_do_not_take_each_other_over(node):
    first, second = node.connect("", version=V311), node.connect("", version=V311)
    assert first.ping()
    assert second.ping()


def test_an_mqtt_311_client_without_an_id_cannot_have_a_durable_session(node):
    client = node.dial(V311)
    assert client.connect("", clean=False).reason == 2
    client.wait_closed()


@pytest.mark.parametrize(("version", "reason"), [(V311, 2), (V5, 0x85)])
def test_a_client_id_past_the_limit_is_refused(tuned_node, version, reason):
    tuned_node.connect("x" * 30, version=version, listener="strict")
    client = tuned_node.dial(version, listener="strict")
    assert client.connect("x" * 31).reason == reason
    client.wait_closed()


@pytest.mark.parametrize("level", [2, 6, 0x7F])
def test_an_unknown_protocol_level_gets_connack_1(node, level):
    client = node.dial(V311)
    assert client.connect(level=level).reason == 1
    client.wait_closed()


def test_an_unknown_authentication_method_gets_0x8c(node):
    client = node.dial()
    assert client.connect(auth_method="SCRAM-SHA-1", auth_data=b"hello").reason == 0x8C
    client.wait_closed()


@pytest.mark.parametrize("version", [V31, V311])
def test_a_mosquitto_bridge_gets_no_echo_and_keeps_the_retain_flag(node, version):
    topic = unique()
    bridge = node.connect(version=version, level=0x80 | version).subscribe(f"{topic}/#", 1)
    bridge.publish(f"{topic}/own", "echo", 1, retain=True)
    node.connect().publish(f"{topic}/other", "live", 1, retain=True)
    message = bridge.receive()
    assert (message.payload, message.retain) == (b"live", True)


def test_connack_advertises_the_default_limits(node):
    props = node.connect(keepalive=60).connack.props
    assert props["maximum_packet_size"] == 16 * 1024 * 1024
    assert props["receive_maximum"] == 1000
    assert props["topic_alias_maximum"] == 128
    assert props.get("server_keepalive", 60) == 60
    assert "assigned_client_id" not in props


def test_silence_past_the_keep_alive_ends_a_connection_and_pings_prevent_that(node):
    topic = unique()
    watcher = node.connect().subscribe(topic)
    pinger = node.connect(keepalive=1, will=Will(topic, "pinger"))
    unwatched = node.connect(keepalive=0)
    started = time.monotonic()
    silent = [node.connect(version=each, keepalive=1, will=Will(topic, "silent")) for each in (V311, V5)]
    while len(watcher.inbox[Kind.PUBLISH]) < 2:
        assert time.monotonic() - started < 10
        pinger.ping()
        watcher.read(0.1)
    wills = watcher.take(Kind.PUBLISH)
    assert [will.payload for will in wills] == [b"silent"] * 2
    assert wills[0].arrived - started > 1.4
    assert [client.wait_closed() for client in silent] == [None, 0x8D]
    assert pinger.ping()
    assert unwatched.ping()


def test_a_keep_alive_over_the_zones_maximum_is_replaced_and_enforced(tuned_node):
    clients = [tuned_node.connect(listener="strict", keepalive=asked) for asked in (0, 600)]
    assert [client.connack.props["server_keepalive"] for client in clients] == [1, 1]
    assert [client.wait_closed() for client in clients] == [0x8D, 0x8D]


@pytest.mark.parametrize(("version", "reason"), [(V311, None), (V5, 0x8E)])
def test_a_second_connection_with_the_same_id_takes_over(node, version, reason):
    old = node.connect(version=version)
    new = node.connect(old.client_id)
    assert old.wait_closed() == reason
    assert new.ping()


def test_of_many_simultaneous_connections_with_one_id_exactly_one_survives(node):
    client_id, clients = unique(), [node.dial() for _ in range(20)]
    for client in clients:
        client.send_connect(client_id, durable=True)
    started = time.monotonic()
    while len(alive := [client for client in clients if not client.ended]) > 1:
        assert time.monotonic() - started < 20
        for client in alive:
            client.read(0.01)
    (survivor,) = alive
    survivor.subscribe(client_id, 1).publish(client_id, "mine", 1)
    assert survivor.receive().payload == b"mine"
