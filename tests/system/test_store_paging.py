"""Queues and replays that are larger than what a session keeps in memory."""

import os

from tests.support.client import numbers, unique

SETTINGS = {"zone.external.max_mqueue_bytes": "infinity", "node.mqueue_budget": "4MB"}


def test_a_queue_far_larger_than_the_memory_budget_arrives_whole(tuned_node):
    topic, payloads = unique(), [payload.ljust(10_000) for payload in numbers(4000)]
    away = tuned_node.connect(durable=True).subscribe(topic, 1)
    away.disconnect()
    tuned_node.connect().publish_all(topic, payloads, 1)
    back = tuned_node.connect(away.client_id, durable=True, receive_maximum=10)
    first = back.receive(ack=False)
    (connection,) = tuned_node.actors(kind="connection", client_id=away.client_id)
    assert connection["queue"] >= 3990
    assert connection["memory"] < 3 * 2**20
    assert [first.payload, *back.payloads(3999)] == payloads


def test_order_holds_as_live_messages_join_a_queue_that_is_being_read_from_disk(tuned_node, version):
    topic, publisher = unique(), tuned_node.connect()
    subscriber = tuned_node.connect(version=version, durable=True).subscribe(topic, 1)
    received = []
    for start in range(0, 7500, 1500):
        publisher.publish_all(topic, numbers(1500, start), start // 1500 % 2)
        received += subscriber.payloads(1000)
    assert received + subscriber.payloads(2500) == numbers(7500)


def test_the_largest_packet_is_queued_and_retained_through_a_crash(start_node):
    node, payload = start_node(), os.urandom(16 * 2**20 - 100)
    node.connect("away", durable=True).subscribe("t", 1).disconnect()
    assert node.connect().publish("t", payload, 1, retain=True).reason == 0
    node.restart(kill=True)
    assert node.connect("away", durable=True).receive().payload == payload
    assert node.connect().subscribe("t").receive().payload == payload


def test_a_message_for_a_hundred_sessions_takes_the_disk_of_one(start_node):
    node = start_node()
    for number in range(100):
        node.connect(f"s{number}", durable=True).subscribe("t", number % 3).disconnect()
    node.connect().publish("t", bytes(2**20), 2)
    node.stop()
    assert 2**20 < (node.data_dir / "store.db").stat().st_size < 1.5 * 2**20


def test_an_ended_sessions_stored_share_goes_to_the_rest_of_its_group(tuned_node):
    topic = unique()
    first = tuned_node.connect(durable=True).subscribe(f"$share/g/{topic}", 1)
    first.disconnect()
    tuned_node.connect().publish_all(topic, numbers(2500), 1)
    second = tuned_node.connect(durable=True).subscribe(f"$share/g/{topic}", 1)
    tuned_node.connect(first.client_id)
    assert second.payloads(2500) == numbers(2500)


def test_20000_retained_messages_outlive_a_crash_and_reach_slow_subscribers(start_node):
    node, topics = start_node(), {f"home/{number % 100}/{number}" for number in range(20_000)}
    publisher = node.connect()
    publisher.send(*(publisher.encode(topic, b"x" * 300, 1, retain=True) for topic in topics))
    publisher.settle(len(topics), 1)
    node.restart(kill=True)
    # All subscribe first, so that each reads nothing for as long as those before it take.
    subscribers = [
        node.connect(durable=durable, receive_buffer=16384).subscribe("home/#", qos)
        for durable, qos in ((False, 1), (True, 1), (True, 0), (False, 0))
    ]
    for subscriber in subscribers:
        assert {subscriber.receive().topic for _ in topics} == topics
    assert not any(node.counters()["dropped"].values())
