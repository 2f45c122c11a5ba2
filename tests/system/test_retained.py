"""Retained messages."""

import time

import pytest

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.wire import V311, Kind

SETTINGS = {}


def retain_all(node, topics, payload):
    publisher = node.connect(version=V311)
    publisher.send(*(publisher.encode(topic, payload, 1, retain=True) for topic in topics))
    publisher.settle(len(topics), 1)


def test_a_new_subscriber_gets_the_latest_value_flagged_as_retained(node, any_version):
    topic, publisher = unique(), node.connect(version=any_version)
    publisher.publish(topic, "old", 2, retain=True)
    publisher.publish(topic, "new", 1, retain=True)
    publisher.publish(topic, "not retained", 1)
    for granted, qos in enumerate([0, 1, 1]):
        subscriber = node.connect(version=any_version).subscribe(topic, granted)
        message = subscriber.receive()
        assert (message.payload, message.retain, message.qos) == (b"new", True, qos)
        assert subscriber.drain() == []


def test_an_empty_payload_is_delivered_and_deletes_the_value(node, version):
    topic, publisher = unique(), node.connect(version=version)
    publisher.publish(f"{topic}/below", "kept", 1, retain=True)
    live = node.connect(version=version).subscribe(topic)
    publisher.publish_all(topic, ["value", ""], 1, retain=True)
    assert [(each.payload, each.retain) for each in live.drain()] == [(b"value", False), (b"", False)]
    late = node.connect().subscribe(f"{topic}/#")
    assert late.receive().payload == b"kept"
    assert late.drain() == []


def test_retain_as_published_keeps_the_flag_on_live_messages(node):
    topic = unique()
    subscriber, publisher = node.connect().subscribe(topic, wire.RETAIN_AS_PUBLISHED), node.connect()
    publisher.publish(topic, "a", 1, retain=True)
    publisher.publish(topic, "b", 1)
    assert [message.retain for message in subscriber.drain()] == [True, False]


@pytest.mark.parametrize(
    ("handling", "copies"), [(0, [1, 1]), (wire.RETAINED_IF_NEW, [1, 0]), (wire.NO_RETAINED, [0, 0])]
)
def test_retain_handling_decides_which_subscribe_gets_the_value(node, handling, copies):
    topic, subscriber = unique(), node.connect()
    node.connect().publish(topic, "value", 1, retain=True)
    for count in copies:
        assert subscriber.subscribe(topic, handling).payloads(count) == [b"value"] * count
        assert subscriber.drain() == []


def test_a_retained_message_keeps_its_properties_and_gains_the_subscription_id(node):
    topic, props = unique(), {"content_type": "text/plain", "user": [("unit", "°C")]}
    node.connect().publish(topic, "21", 1, retain=True, **props)
    message = node.connect().subscribe(topic, 1, subscription_ids=[9]).receive()
    assert message.props == props | {"subscription_ids": [9]}


def test_a_retained_message_expires(node):
    root, publisher = unique(), node.connect()
    publisher.publish(f"{root}/short", "x", 1, retain=True, message_expiry=1)
    publisher.publish(f"{root}/long", "x", 1, retain=True, message_expiry=100)
    time.sleep(2)
    subscriber = node.connect().subscribe(f"{root}/#")
    message = subscriber.receive()
    assert message.topic == f"{root}/long"
    assert 50 < message.props["message_expiry"] < 100
    assert subscriber.drain() == []


def test_a_slow_subscriber_gets_all_of_20000_retained_topics(tuned_node):
    root = unique()
    topics = [f"{root}/{number % 100}/{number}" for number in range(20_000)]
    retain_all(tuned_node, topics, b"x" * 300)
    # Both subscribe first, so that the second reads nothing for as long as the first takes.
    subscribers = [tuned_node.connect(receive_buffer=131072).subscribe(f"{root}/#", qos) for qos in (1, 0)]
    for subscriber in subscribers:
        assert {subscriber.receive().topic for _ in topics} == set(topics)
        assert subscriber.drain() == []


def test_a_replay_is_not_cut_short_by_a_small_queue(start_node):
    node = start_node({"zone.external.max_mqueue_len": 10})
    topics = [f"home/{number}" for number in range(1500)]
    retain_all(node, topics, b"x")
    subscriber = node.connect(receive_maximum=5).subscribe("home/#", 1)
    assert {subscriber.receive().topic for _ in topics} == set(topics)


def test_an_old_retained_value_never_follows_a_newer_live_one(tuned_node):
    root = unique()
    topics = [f"{root}/{number}" for number in range(1500)]
    retain_all(tuned_node, topics, b"old")
    subscriber = tuned_node.connect(receive_maximum=10).subscribe(f"{root}/#", 1)
    retain_all(tuned_node, topics[::-1], b"new")
    renewed = set()
    while len(renewed) < len(topics):
        message = subscriber.receive()
        if message.payload == b"new":
            renewed.add(message.topic)
        else:
            assert message.topic not in renewed
    assert {message.payload for message in subscriber.drain()} <= {b"new"}


def test_a_subscriber_that_joins_during_updates_ends_on_the_latest_value(node):
    topic, publisher = unique(), node.connect()
    subscribers = [node.connect() for _ in range(10)]
    for index, subscriber in enumerate(subscribers):
        publisher.send(*(publisher.encode(topic, each, 1, retain=True) for each in numbers(50, index * 50)))
        subscriber.send(wire.subscribe(subscriber.version, 1, [(topic, 1)]))
    publisher.settle(500, 1)
    for subscriber in subscribers:
        subscriber.expect(Kind.SUBACK)
        values = [int(message.payload) for message in [subscriber.receive(), *subscriber.drain()]]
        assert values == sorted(values)
        assert values[-1] == 499
