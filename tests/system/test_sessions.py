"""Sessions that outlive a connection."""

import time

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.node import listener
from tests.support.wire import V5, V311, Kind

SETTINGS = listener("brief", zone={"session_expiry_interval": "500ms", "mqueue_store_qos0": "off"})


def resume(node, client, **options):
    return node.connect(client.client_id, **{"version": client.version, "durable": True} | options)


def test_a_durable_session_keeps_its_subscriptions_and_queues_every_qos(node, any_version):
    topic = unique()
    away = node.connect(version=any_version, durable=True).subscribe(topic, 2)
    assert not away.connack.session_present
    away.disconnect()
    publisher = node.connect()
    for qos in (0, 1, 2):
        publisher.publish(topic, b"%d" % qos, qos)
    back = resume(node, away)
    assert back.connack.session_present or any_version < V311  # MQTT 3.1 has no such flag.
    publisher.publish(topic, "3", 1)
    assert [(each.payload, each.qos) for each in back.drain()] == [(b"0", 0), (b"1", 1), (b"2", 2), (b"3", 1)]


def test_a_clean_start_discards_the_session(node, version):
    topic, publisher = unique(), node.connect()
    away = node.connect(version=version, durable=True).subscribe(topic, 1)
    away.disconnect()
    publisher.publish(topic, "queued", 1)
    fresh = node.connect(away.client_id, version=version)
    publisher.publish(topic, "live", 1)
    assert not fresh.connack.session_present
    assert fresh.drain() == []


def test_a_clean_session_ends_with_its_connection(node, version):
    topic = unique()
    first = node.connect(version=version).subscribe(topic, 1)
    first.drop()
    second = resume(node, first)
    node.connect().publish(topic, "x", 1)
    assert not second.connack.session_present
    assert second.drain() == []


def test_a_session_may_be_resumed_in_another_version(node):
    topic = unique()
    away = node.connect(durable=True).subscribe(topic, 1, subscription_ids=[3])
    node.connect().publish(topic, "in flight", 1, user=[("a", "b")])
    away.receive(ack=False)
    away.drop()
    node.connect().publish(topic, "queued", 1, user=[("a", "b")])
    assert resume(node, away, version=V311).payloads(2) == [b"in flight", b"queued"]


def test_unacknowledged_messages_are_sent_again_in_order_with_their_ids(node, version):
    topic = unique()
    first = node.connect(version=version, durable=True).subscribe(topic, 1)
    node.connect().publish_all(topic, numbers(5), 1)
    sent = [first.receive(ack=False) for _ in range(5)]
    first.acknowledge(sent.pop(0))
    first.drop()
    again = resume(node, first).drain()
    assert [(each.packet_id, each.payload) for each in again] == [
        (each.packet_id, each.payload) for each in sent
    ]
    assert all(each.dup for each in again)


def test_nothing_is_sent_again_on_a_live_connection(node):
    topic = unique()
    subscriber = node.connect().subscribe(topic, 1)
    node.connect().publish(topic, "once", 1)
    subscriber.receive(ack=False)
    assert not subscriber.read(1.0)
    assert subscriber.drain() == []


def test_a_qos_2_delivery_resumes_from_pubrel_and_is_not_published_again(node, version):
    topic = unique()
    first = node.connect(version=version, durable=True).subscribe(topic, 2)
    node.connect().publish(topic, "once", 2)
    packet_id = first.receive(ack=False).packet_id
    first.send(wire.ack(Kind.PUBREC, packet_id))
    first.expect(Kind.PUBREL)
    first.drop()
    second = resume(node, first)
    assert second.expect(Kind.PUBREL).packet_id == packet_id
    second.send(wire.ack(Kind.PUBCOMP, packet_id))
    assert second.drain() == []


def test_a_qos_2_publish_repeated_after_a_reconnect_is_routed_once(node, version):
    topic = unique()
    subscriber, first = node.connect().subscribe(topic), node.connect(version=version, durable=True)
    first.send(wire.publish(version, topic, "once", 2, 7))
    first.expect(Kind.PUBREC)
    first.reset()
    second = resume(node, first)
    second.send(wire.publish(version, topic, "once", 2, 7, dup=True))
    second.settle(1, 2)
    assert [message.payload for message in subscriber.drain()] == [b"once"]


def test_takeovers_under_traffic_lose_and_reorder_nothing(node, version):
    topic, publisher = unique(), node.connect()
    subscriber = node.connect(version=version, durable=True).subscribe(topic, 1)
    seen = []
    for turn in range(40):
        publisher.send(*(publisher.encode(topic, each, 1) for each in numbers(20, turn * 20)))
        subscriber = resume(node, subscriber)
        seen += [subscriber.receive() for _ in range(10)]
    publisher.settle(800, 1)
    seen += subscriber.drain()
    firsts = {}
    for message in seen:
        assert firsts.setdefault(message.payload, message) is message or message.dup
    assert list(firsts) == numbers(800)


def test_a_session_expires_after_its_interval_and_only_while_away(node):
    short, long, connected = (
        node.connect(durable=True, session_expiry=each) for each in (1, wire.FOREVER, 1)
    )
    shortened = node.connect(durable=True)
    shortened.disconnect(session_expiry=1)
    lengthened = node.connect(durable=True, session_expiry=1)
    lengthened.disconnect(session_expiry=600)
    for client in (short, long, connected):
        client.disconnect()
    connected = resume(node, connected, session_expiry=1)
    time.sleep(2.2)
    assert connected.ping()
    clients = (short, long, connected, shortened, lengthened)
    assert [resume(node, each).connack.session_present for each in clients] == [
        False,
        True,
        True,
        False,
        True,
    ]


def test_disconnect_may_end_a_durable_session_at_once(node):
    client = node.connect(durable=True)
    client.disconnect(session_expiry=0)
    assert not resume(node, client).connack.session_present


def test_disconnect_cannot_make_a_session_durable(node):
    client = node.connect(version=V5)
    client.send(wire.disconnect(session_expiry=60))
    assert client.wait_closed() == 0x82
    assert not resume(node, client).connack.session_present


def test_a_queued_message_expires_and_a_survivor_says_how_long_it_has_left(node):
    topic, publisher = unique(), node.connect()
    away = node.connect(durable=True).subscribe(topic, 1)
    away.disconnect()
    publisher.publish(topic, "short", 1, message_expiry=1)
    publisher.publish(topic, "long", 1, message_expiry=100)
    time.sleep(2)
    (message,) = resume(node, away).drain()
    assert message.payload == b"long"
    assert 50 < message.props["message_expiry"] < 100


def test_a_zone_sets_how_long_an_mqtt_3_session_lasts(tuned_node):
    brief, lasting = (
        tuned_node.connect(version=V311, durable=True, listener=each) for each in ("brief", "external")
    )
    brief.disconnect()
    lasting.disconnect()
    time.sleep(1.7)
    assert not resume(tuned_node, brief).connack.session_present
    assert resume(tuned_node, lasting).connack.session_present


def test_a_zone_may_keep_qos_0_out_of_offline_queues(tuned_node):
    topic, publisher = unique(), tuned_node.connect()
    away = tuned_node.connect(durable=True, listener="brief").subscribe(topic, 1)
    away.disconnect()
    publisher.publish(topic, "0", 0)
    publisher.publish(topic, "1", 1)
    assert [message.payload for message in resume(tuned_node, away, listener="brief").drain()] == [b"1"]
