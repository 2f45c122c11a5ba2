"""The five kinds of quota and EMQX's two, on the wire.

A busy machine only makes messages later, so upper bounds are exact and lower bounds are generous.
"""

import re
import subprocess
import sys
import time
from collections import Counter

import pytest

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.node import CHECKOUT, listener
from tests.support.quotas import SHORT_WINDOW, Tenant, receive, throttle_time
from tests.support.waiting import PATIENCE, wait_until
from tests.support.wire import V5, V311, Kind

SETTINGS = {
    **SHORT_WINDOW,
    "quota.client_group": "^(.+)-[0-9]+$",
    **listener("limited", zone={"publish_limit": "10,100ms"}),
    **listener("each", zone={"quota.conn_messages_routing": "10,1h"}),
    **listener("all", zone={"quota.overall_messages_routing": "10,1h"}),
    **listener("brief", zone={"quota.conn_messages_routing": "20,100ms"}),
}
HOURS = bytes(50_000)
"""At 10 bytes a second, this mutes for longer than any test runs."""


def padded(count, size=1000):
    return [payload.ljust(size) for payload in numbers(count)]


@pytest.mark.parametrize(
    ("quota", "rate", "cost", "qos"),
    [("producer_byte_rate", 100_000, 1000, 1), ("message_rate", 100, 1, 0), ("message_rate", 100, 1, 2)],
)
def test_a_flood_passes_whole_in_order_and_at_the_quota(tuned_node, version, quota, rate, cost, qos):
    tenant = Tenant(tuned_node, **{quota: rate})
    watcher, flooder = tenant.watch(), tenant.connect(version=version)
    tenant.send(flooder, padded(130), qos)
    messages = receive(watcher, 130)
    assert [message.payload for message in messages] == padded(130)
    tenant.assert_paced(messages, rate, cost=cost)
    assert not qos or [ack.reason for ack in flooder.settle(130, qos)] == [0] * 130


def test_a_group_within_its_quotas_is_never_muted(tuned_node):
    rates = {"producer_byte_rate": "1MB", "consumer_byte_rate": "1MB", "message_rate": 1000}
    tenant = Tenant(tuned_node, **rates, request_percentage=1000, max_connections=2)
    reader, writer = tenant.connect().subscribe(tenant.topic, 1), tenant.connect()
    assert {throttle_time(ack) for ack in writer.publish_all(tenant.topic, padded(100), 1)} == {None}
    assert reader.payloads(100) == padded(100)
    assert [row["throttled"] for row in tenant.groups()] == [0] * 5


@pytest.mark.parametrize("qos", [1, 2])
def test_a_producer_over_quota_is_answered_at_once_with_the_delay_and_then_muted(tuned_node, qos):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    watcher, client = tenant.watch(), tenant.connect()
    ack = client.publish(tenant.topic, HOURS, qos)
    assert ack.reason == 0
    assert throttle_time(ack) == pytest.approx(5000, rel=0.01)
    tenant.send(client, [b"held"], 1)
    client.ping()
    assert [message.payload for message in watcher.drain()] == [HOURS]


@pytest.mark.parametrize("options", [{"version": V311}, {"request_problem_info": 0}])
def test_a_client_that_cannot_or_will_not_be_told_gets_a_plain_ack(tuned_node, options):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    assert tenant.connect(**options).publish(tenant.topic, HOURS, 1).size == 4
    tenant.wait_until_muted()


def test_the_longest_delay_wins(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=1000, message_rate=0.001)
    assert throttle_time(tenant.connect().publish(tenant.topic, HOURS, 1)) == pytest.approx(999, rel=0.01)


def test_a_muted_client_is_sent_messages_and_its_pings_and_acks_are_served(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    client = tenant.connect(keepalive=1, receive_maximum=1).subscribe("to/" + tenant.topic, 1)
    tenant.send(client, [HOURS, b"held"], 1)
    tuned_node.connect().publish_all("to/" + tenant.topic, numbers(5), 1)
    assert client.payloads(5) == numbers(5)
    while time.monotonic() < tenant.started + 1.8:
        client.ping()
        client.read(0.3)
    assert not client.ended
    assert len(client.take(Kind.PUBACK)) == 1


def test_the_connections_of_a_user_share_one_allowance_fairly(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=40_000)
    watcher, small, large = tenant.watch(), tenant.connect(), tenant.connect()
    tenant.connect().publish(tenant.topic + "/burst", bytes(40_000), 1)
    tenant.send(small, [bytes(200)] * 250)
    tenant.send(large, [bytes(2000)] * 25)
    total, shares = watcher.receive().size, Counter()
    while sum(shares.values()) < 50_000:
        message = watcher.receive()
        shares[len(message.payload)] += message.size
        assert total + sum(shares.values()) <= 40_000 * (1 + message.arrived - tenant.started) + 6000
        arrived = message.arrived
    assert arrived - tenant.started > 0.9
    assert min(shares[200], shares[2000]) > 12_000


def test_once_a_group_is_over_each_of_its_connections_is_told_at_its_next_message(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=1000)
    earlier = tenant.connect()
    tenant.connect().publish(tenant.topic, HOURS, 1)
    for client in (earlier, tenant.connect()):
        assert throttle_time(client.publish(tenant.topic, b"", 1)) > 25


def test_the_more_specific_rule_wins_for_each_kind_apart(tuned_node):
    tenant, name = Tenant(tuned_node, producer_byte_rate=10, max_connections=3), unique("meter")
    tenant.set(client=name, producer_byte_rate="unlimited")
    for number in range(2):
        assert throttle_time(tenant.connect(f"{name}-{number}").publish(tenant.topic, HOURS, 1)) is None
    assert throttle_time(tenant.connect().publish(tenant.topic, HOURS, 1))
    assert tenant.try_connect(f"{name}-9") == 0x97


def test_a_default_is_a_template_and_a_pattern_pools_client_ids(tuned_node):
    tenant = Tenant(tuned_node, default_client=True, max_connections=1)
    meter, valve = unique("meter"), unique("valve")
    assert [tenant.try_connect(each) for each in (f"{meter}-1", f"{valve}-1", f"{meter}-2")] == [0, 0, 0x97]


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_a_paced_consumer_loses_nothing(tuned_node, qos):
    tenant = Tenant(tuned_node, consumer_byte_rate=100_000)
    reader = tenant.connect().subscribe(tenant.topic, qos)
    tuned_node.connect().publish_all(tenant.topic, padded(140), qos)
    messages = receive(reader, 140)
    assert [message.payload for message in messages] == padded(140)
    tenant.assert_paced(messages, 100_000, cost=1000)


def test_a_muted_consumer_gets_control_packets_and_its_messages_wait_in_its_queue(tuned_node):
    tenant = Tenant(tuned_node, consumer_byte_rate=10)
    reader = tenant.connect().subscribe(tenant.topic, 1)
    tuned_node.connect().publish_all(tenant.topic, [HOURS, *numbers(5)], 1)
    assert reader.receive().payload == HOURS
    tenant.wait_until_muted()
    assert reader.subscribe(unique()).publish(unique(), b"", 2).reason == 0
    reader.ping()
    assert not reader.take(Kind.PUBLISH)
    assert tuned_node.api(f"clients/{reader.client_id}")["queue"] == 5
    tenant.delete()
    assert reader.payloads(5) == numbers(5)


def test_retained_messages_are_paced_too(tuned_node):
    tenant, writer = Tenant(tuned_node, consumer_byte_rate=50_000), tuned_node.connect()
    writer.send(*(writer.encode(f"{tenant.topic}/{n}", bytes(1000), 1, retain=True) for n in range(70)))
    writer.settle(70, 1)
    messages = receive(tenant.connect().subscribe(f"{tenant.topic}/#"), 70)
    assert len({message.topic for message in messages}) == 70
    tenant.assert_paced(messages, 50_000, cost=1000)


@pytest.mark.parametrize("work", ["publish", "subscribe", "ping", "puback"])
def test_any_work_counts_against_request_percentage(tuned_node, work):
    tenant = Tenant(tuned_node, request_percentage=0.0001)
    client = tenant.connect()
    packet = {
        "publish": wire.publish(V5, tenant.topic),
        "subscribe": wire.subscribe(V5, 1, [(tenant.topic, 0)]),
        "ping": wire.PINGREQ,
        "puback": wire.ack(Kind.PUBACK, 1),
    }[work]
    client.send(packet * 100)
    assert tenant.wait_until_muted()["kind"] == "request_percentage"
    client.socket.setblocking(False)

    def is_no_longer_read():
        received = tuned_node.counters()["bytes_received"]
        try:
            client.socket.send(packet * 20_000)
        except BlockingIOError:
            return tuned_node.counters()["bytes_received"] == received

    wait_until(is_no_longer_read)
    assert tuned_node.api(f"clients/{client.client_id}")["held"]


def test_the_publisher_pays_for_its_fan_out(tuned_node):
    wide, narrow = (Tenant(tuned_node, request_percentage=1000) for _ in range(2))
    readers = [wide.watch() for _ in range(150)]
    for tenant in (wide, narrow):
        client = tenant.connect()
        for _ in range(40):
            client.publish(tenant.topic, b"", 1)
        client.disconnect()
    assert len(receive(readers[-1], 40)) == 40
    wait_until(lambda: not narrow.groups()[0]["connections"])
    assert wide.groups()[0]["observed"] > 40 * 150 * 2e-6 * 100 / 2  # A write takes over two microseconds.
    assert narrow.groups()[0]["observed"] > 0


def test_a_connection_too_many_is_refused_and_a_takeover_is_not_one(tuned_node, version):
    tenant, stranger = Tenant(tuned_node, max_connections=2), tuned_node.connect()
    first, second = tenant.connect(), tenant.connect()
    refusal = 0x97 if version == V5 else 3
    assert tenant.try_connect(version=version) == refusal
    assert tenant.try_connect(stranger.client_id, version=version) == refusal
    stranger.ping()
    for _ in range(3):
        tenant.connect(first.client_id, version=version)
    assert first.wait_closed() == 0x8E
    assert tenant.try_connect(version=version) == refusal
    second.drop()
    assert tenant.try_connect(version=version) == 0
    tuned_node.wait_for_log(tenant.user, "max_connections=2")


def test_a_client_that_has_gone_frees_its_place_while_its_packets_are_still_held(tuned_node):
    tenant = Tenant(tuned_node, max_connections=1, producer_byte_rate=10)
    client = tenant.connect()
    client.publish(tenant.topic, HOURS, 1)
    tenant.send(client, [b"held"])
    client.close()
    wait_until(lambda: tenant.try_connect() == 0)


def test_a_lower_max_connections_closes_nobody(tuned_node):
    tenant = Tenant(tuned_node)
    clients = [tenant.connect() for _ in range(3)]
    tenant.set(max_connections=1)
    wait_until(lambda: [row["observed"] for row in tenant.groups()] == [3])
    assert tenant.try_connect() == 0x97
    for client in clients:
        client.ping()


@pytest.mark.parametrize("how", ["same id", "new id", "takeover"])
def test_reconnecting_evades_nothing(tuned_node, how):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    watcher, client = tenant.watch(), tenant.connect()
    client.publish(tenant.topic, HOURS, 1)
    for _ in range(5):
        if how != "takeover":
            client.close()
            wait_until(lambda gone=client: not tuned_node.actors(client_id=gone.client_id, state="throttled"))
        client = tenant.connect(None if how == "new id" else client.client_id)
        tenant.send(client, [b"more"], 1)
        client.ping()
    assert [message.payload for message in watcher.drain()] == [HOURS]


def test_a_durable_consumer_keeps_its_debt_and_its_messages_over_a_reconnect(tuned_node):
    tenant = Tenant(tuned_node, consumer_byte_rate=10)
    reader = tenant.connect(durable=True).subscribe(tenant.topic, 1)
    tuned_node.connect().publish_all(tenant.topic, [HOURS, *numbers(20)], 1)
    assert reader.receive().payload == HOURS
    reader.disconnect()
    reader = tenant.connect(reader.client_id, durable=True)
    tenant.wait_until_muted()
    reader.ping()
    assert not reader.take(Kind.PUBLISH)
    tenant.set(consumer_byte_rate="1MB")
    assert reader.payloads(20) == numbers(20)


def test_an_ack_that_waits_for_the_store_carries_the_delay_too(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    away = tuned_node.connect(durable=True).subscribe(tenant.topic, 1)
    away.disconnect()
    assert throttle_time(tenant.connect(durable=True).publish(tenant.topic, HOURS, 2))
    assert tuned_node.connect(away.client_id, durable=True).receive().payload == HOURS


@pytest.mark.parametrize("rate", [50, 10_000])
def test_of_a_quota_and_a_rate_limit_the_stricter_one_holds(tuned_node, rate):
    tenant = Tenant(tuned_node, message_rate=rate)
    watcher = tenant.watch()
    tenant.send(tenant.connect(listener="limited"), numbers(90), 1)
    messages = receive(watcher, 90)
    assert [message.payload for message in messages] == numbers(90)
    for count, message in enumerate(messages, 1):
        elapsed = message.arrived - tenant.started
        assert count <= min(10 + 100 * elapsed, 2 + rate * (1 + elapsed))


def test_conn_messages_routing_counts_each_copy_and_refuses_the_excess(tuned_node):
    topic = unique()
    readers = [tuned_node.connect().subscribe(topic) for _ in range(3)]
    for _ in range(2):
        acks = tuned_node.connect(listener="each").publish_all(topic, numbers(6), 1)
        assert [ack.reason for ack in acks] == [0] * 3 + [0x97] * 3
        assert "conn_messages_routing" in acks[-1].props["reason_string"]
        assert [message.payload for message in readers[0].drain()] == numbers(3)


def test_overall_messages_routing_is_shared_by_the_zone(tuned_node):
    topic, dropped = unique(), tuned_node.counters()["dropped"]["rate_limited"]
    reader, first = tuned_node.connect().subscribe(topic), tuned_node.connect(listener="all")
    assert [ack.reason for ack in first.publish_all(topic, numbers(8), 1)] == [0] * 6 + [0x97] * 2
    second = tuned_node.connect(listener="all")
    second.publish_all(topic, numbers(5))
    assert second.publish(topic, b"", 1).reason == 0x97
    arrived = len(reader.drain())
    assert arrived in (6, 7)
    assert tuned_node.counters()["dropped"]["rate_limited"] - dropped == 11 - arrived


def test_a_routing_quota_makes_mqtt_3_wait_since_it_cannot_be_refused(tuned_node):
    topic = unique()
    reader, client = tuned_node.connect().subscribe(topic), tuned_node.connect(version=V311, listener="brief")
    started = time.monotonic()
    client.publish_all(topic, numbers(40), 1)
    assert time.monotonic() - started > (2 * 38 - 20) / 200
    assert reader.payloads(40) == numbers(40)


def test_the_example_client_heeds_the_delay(tuned_node):
    tenant, name = Tenant(tuned_node), unique("polite")
    watcher = tenant.watch()
    tuned_node.api("quotas", "PUT", {"client": name, "producer_byte_rate": 20_000})
    flags = ["--port", str(tuned_node.port), "--id", name, "--topic", tenant.topic, "--count", "3"]
    command = [sys.executable, CHECKOUT / "examples/polite_publisher.py", *flags, "--size", "11000"]
    said = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True).stdout
    assert 0 < float(re.fullmatch(r"published 3 messages, and waited (\S+) s as asked\n", said)[1]) < 0.7
    assert len(watcher.drain()) == 3
