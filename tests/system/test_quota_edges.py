"""Ways round a quota, and ways in which one could hold a client that it should not."""

import time

import pytest

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.node import listener
from tests.support.quotas import SHORT_WINDOW, Tenant, receive, throttle_time
from tests.support.wire import Kind

SETTINGS = {**SHORT_WINDOW, **listener("each", zone={"quota.conn_messages_routing": "20,200ms"})}
HOURS = bytes(50_000)


def test_a_client_at_half_its_routing_quota_is_refused_nothing(tuned_node):
    client, topic = tuned_node.connect(listener="each"), unique()
    for _ in range(5):
        assert [ack.reason for ack in client.publish_all(topic, numbers(6), 1)] == [0] * 6
        time.sleep(0.12)  # Its pace. A longer pause only takes it further under.


def test_a_producer_over_its_cpu_quota_is_told_the_delay(tuned_node):
    tenant = Tenant(tuned_node)
    client = tenant.connect()
    tenant.set(request_percentage=0.0001)
    assert throttle_time(client.publish(tenant.topic, b"", 1)) > 1


def test_a_delay_that_a_producer_left_behind_does_not_keep_a_reader_from_subscribing(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    producer = tenant.connect()
    producer.publish(tenant.topic, HOURS, 1)
    producer.disconnect()
    reader = tenant.connect()
    tenant.wait_until_muted()
    reader.subscribe(tenant.topic)
    tenant.send(reader, [b"held"], 1)
    tuned_node.connect().publish(tenant.topic, b"other", 1)
    assert reader.receive().payload == b"other"


def test_a_large_message_stops_waiting_for_its_share_once_the_others_have_gone(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=100_000)
    crowd, large = [tenant.connect() for _ in range(100)], tenant.connect()
    crowd[0].publish(tenant.topic, bytes(150_000), 1)
    for client in crowd[1:]:
        tenant.send(client, [b""])
    assert throttle_time(large.publish(tenant.topic, bytes(50_000), 1))
    assert large.publish(tenant.topic, b"", 1).reason == 0


def test_what_is_sent_again_after_a_reconnect_is_paced(tuned_node):
    tenant, payloads = Tenant(tuned_node), [each.ljust(5000) for each in numbers(14)]
    reader = tenant.connect(durable=True).subscribe(tenant.topic, 1)
    tuned_node.connect().publish_all(tenant.topic, payloads, 1)
    for _ in payloads:
        reader.receive(ack=False)
    reader.drop()
    tuned_node.connect().publish(tenant.topic, b"new", 1)
    tenant.started = time.monotonic()
    tenant.set(consumer_byte_rate=50_000)
    messages = receive(tenant.connect(reader.client_id, durable=True), 15)
    assert [message.payload for message in messages] == [*payloads, b"new"]
    tenant.assert_paced(messages[:-1], 50_000, cost=5000)


def test_a_muted_consumer_is_sent_its_pubrel_again(tuned_node):
    tenant = Tenant(tuned_node, consumer_byte_rate=10)
    reader = tenant.connect(durable=True).subscribe(tenant.topic, 2)
    tuned_node.connect().publish(tenant.topic, HOURS, 2)
    packet_id = reader.receive(ack=False).packet_id
    reader.send(wire.ack(Kind.PUBREC, packet_id))
    reader.expect(Kind.PUBREL)
    reader.drop()
    assert tenant.connect(reader.client_id, durable=True).expect(Kind.PUBREL).packet_id == packet_id
    tenant.wait_until_muted()


def test_a_muted_consumer_gets_no_share_of_a_shared_subscription(tuned_node):
    tenant = Tenant(tuned_node, consumer_byte_rate=10)
    first, writer = tenant.connect().subscribe(tenant.topic), tuned_node.connect()
    writer.publish(tenant.topic, HOURS, 1)
    first.receive()
    first.disconnect()
    muted, free = (each.connect().subscribe(f"$share/g/{tenant.topic}", 1) for each in (tenant, tuned_node))
    tenant.wait_until_muted()
    muted.send(wire.ack(Kind.PUBACK, 1))
    for payload in numbers(4):
        writer.publish(tenant.topic, payload, 1)
    assert [message.payload for message in free.drain()] == numbers(4)


@pytest.mark.parametrize("quota", [{"producer_byte_rate": 10}, {"message_rate": 0.001}])
def test_a_will_counts_and_the_next_will_waits_until_it_is_paid_for(tuned_node, quota):
    tenant = Tenant(tuned_node, **quota)
    watcher, will = tenant.watch(), wire.Will(tenant.topic, HOURS)
    tenant.connect(will=will).disconnect()
    tenant.connect(will=will).drop()
    assert watcher.receive().payload == HOURS
    second = tuned_node.dial()
    second.send_connect(user=tenant.user, will=will)
    tenant.wait_until_muted()
    tenant.connect().ping()
    assert not second.read(0)
    tenant.delete()
    assert second.expect(Kind.CONNACK).reason == 0


def test_a_muted_consumer_that_publishes_leaves_and_returns_loses_nothing(tuned_node):
    tenant = Tenant(tuned_node, consumer_byte_rate=10)
    client, watcher = tenant.connect().subscribe("to/" + tenant.topic), tenant.watch()
    tuned_node.connect().publish_all("to/" + tenant.topic, [HOURS, b"waits"], 1)
    client.receive()
    tenant.wait_until_muted()
    successor = tuned_node.dial()
    client.send(*[client.encode(unique(), b"") for _ in range(5000)], client.encode(tenant.topic, b"last"))
    client.close()
    successor.connect(client.client_id, user=tenant.user)
    assert [message.payload for message in watcher.drain()] == [b"last"]


def test_in_a_window_a_consumer_of_small_messages_does_not_starve_one_of_large_messages(start_node):
    node = start_node({**SHORT_WINDOW, "quota.algorithm": "window", "zone.external.max_mqueue_len": 10_000})
    tenant, writer = Tenant(node, consumer_byte_rate=10_000), node.connect()
    small, large = tenant.connect().subscribe("small"), tenant.connect().subscribe("large")
    writer.publish_all("small", [bytes(100)] * 4000)
    tenant.wait_until_muted()
    writer.publish("large", bytes(7000))
    large.receive()
    assert node.api(f"clients/{small.client_id}")["queue"] > 2000
