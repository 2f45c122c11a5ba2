"""A disk that is full, slow or damaged, and a store that is killed."""

import sqlite3
from contextlib import closing

import pytest

from tests.faults import disk
from tests.support.client import ClosedError, numbers
from tests.support.node import ANY_PORTS, weirmq
from tests.support.waiting import wait_until
from tests.support.wire import V5, V311, Kind, Will

QUOTA_EXCEEDED, UNAVAILABLE = 0x97, {V5: 0x88, V311: 3}


def test_a_failing_disk_refuses_what_is_durable_and_nothing_else_and_recovers(start_node):
    node = start_node()
    node.connect("away", durable=True).subscribe("durable", 2).disconnect()
    node.connect("reader", durable=True).subscribe("earlier", 1).disconnect()
    live, publisher = node.connect().subscribe("live", 2), node.connect()
    publisher.publish_all("earlier", numbers(2500), 1)
    with disk.limited(node):
        assert publisher.publish("durable", "caught waiting", 1).reason == QUOTA_EXCEEDED
        node.wait_for_log("the store cannot write", "store.db")
        assert not disk.is_ready(node)
        assert b"weirmq_store_healthy 0" in node.request("/metrics")[2]
        for qos in (1, 2):
            assert publisher.publish("durable", "refused", qos).reason == QUOTA_EXCEEDED
            assert publisher.publish("retained", "refused", qos, retain=True).reason == QUOTA_EXCEEDED
            with pytest.raises(ClosedError):
                node.connect(version=V311).publish("durable", "refused", qos)
            assert publisher.publish("live", "goes on", qos).reason == 0
            assert live.receive().payload == b"goes on"
        publisher.publish("durable", "dropped")
        wait_until(lambda: node.counters()["dropped"]["store_failing"] == 1)
        for version, reason in UNAVAILABLE.items():
            assert node.dial(version).connect(durable=True).reason == reason
            assert node.dial(version).connect(will=Will("live")).reason == reason
        assert node.connect("reader", durable=True).payloads(2500) == numbers(2500)
    wait_until(lambda: disk.is_ready(node), "the node to be ready again")
    node.wait_for_log("the store can write", "again")
    assert publisher.publish("durable", "accepted", 1).reason == 0
    assert live.drain() == []
    node.restart(kill=True)
    away = node.connect("away", durable=True).subscribe("retained", 1)
    assert [message.payload for message in away.drain()] == [b"caught waiting", b"accepted"]


def test_a_stalled_disk_is_a_failing_one_and_a_qos_2_message_caught_by_it_arrives_once(start_node):
    node = start_node()
    node.connect("away", durable=True).subscribe("t/#", 2).disconnect()
    old, new, exact = node.connect(version=V311), node.connect(), node.connect("exact", durable=True)
    packet = exact.encode("t/exact", "x", 2)
    with disk.paused(node):
        exact.send(packet)
        old.send(old.encode("t/old", "x", 1))
        assert new.publish("t/new", "x", 1).reason == QUOTA_EXCEEDED
        assert (old.wait_closed(), exact.wait_closed()) == (None, QUOTA_EXCEEDED)
        assert not old.take(Kind.PUBACK) + exact.take(Kind.PUBREC)
        assert "a commit has taken over 5 s" in node.cli("status").stdout
    wait_until(lambda: disk.is_ready(node), "the node to be ready again")
    exact = node.connect("exact", durable=True)
    exact.send(packet)
    exact.settle(1, 2)
    assert [message.topic for message in node.connect("away", durable=True).drain()].count("t/exact") == 1


def test_a_disk_filled_by_a_queue_recovers_when_its_client_drains_it(start_node):
    node = start_node()
    node.connect("away", durable=True).subscribe("t", 1).disconnect()
    publisher, payloads = node.connect(), (payload.ljust(10_000) for payload in numbers(1000))
    with disk.limited(node, 2**20):
        sent = []
        for payload in payloads:
            sent.append(payload)
            if publisher.publish("t", payload, 1).reason == QUOTA_EXCEEDED:
                break
        assert not disk.is_ready(node)
        assert node.connect("away", durable=True).payloads(len(sent)) == sent
        wait_until(lambda: disk.is_ready(node), "the node to be ready again")
        assert publisher.publish("t", next(payloads), 1).reason == 0


def test_a_node_whose_disk_fails_still_stops_and_says_what_was_not_written(start_node):
    node = start_node()
    node.connect().publish("kept", "x", 1, retain=True)
    with disk.limited(node):
        node.connect().publish("refused", "x", 1, retain=True)
        assert node.stop() == 0
    assert "the store stops with changes that it could not write" in node.log
    assert [message.topic for message in node.start().connect().subscribe("+").drain()] == ["kept"]


@pytest.mark.parametrize("victim", ["writer", "actor"])
def test_a_kill_with_a_batch_in_flight_drops_no_client_and_loses_nothing(start_node, victim):
    node = start_node()
    node.connect("away", durable=True).subscribe("t", 2).disconnect()
    online, publisher = node.connect(durable=True).subscribe("t", 2), node.connect(durable=True)
    for start in range(0, 300, 100):
        with disk.paused(node) as writer:
            publisher.send(*(publisher.encode("t", payload, 2) for payload in numbers(100, start)))
            publisher.ping()
            writer.kill() if victim == "writer" else node.kill_actor("store")
        assert {answer.reason for answer in publisher.settle(100, 2)} == {0}
        assert online.payloads(100) == numbers(100, start)
    assert "cannot write" not in node.log
    node.restart(kill=True)
    assert [message.payload for message in node.connect("away", durable=True).drain()] == numbers(300)


@pytest.mark.parametrize("damage", ["zeroed", "truncated"])
def test_a_damaged_file_is_set_aside_and_the_node_starts_with_what_is_left(start_node, damage):
    node = start_node()
    node.connect("away", durable=True).subscribe("t", 1).disconnect()
    publisher, payloads = node.connect(), [payload.ljust(2000) for payload in numbers(200)]
    for start in range(0, 200, 10):
        publisher.publish_all("t", payloads[start : start + 10], 1)
    node.stop()
    path = node.data_dir / "store.db"
    whole = path.read_bytes()
    left = bytes(len(whole)) if damage == "zeroed" else whole[: len(whole) // 2]
    path.write_bytes(left)
    node.start()

    (aside,) = node.data_dir.glob("damaged-*")
    assert (aside / "store.db").read_bytes() == left
    node.wait_for_log("is damaged", f"set aside in {aside}", "Recovered")
    node.connect().publish("t", "later", 1)
    away = node.connect("away", durable=True)
    received = [message.payload for message in away.drain()]
    if damage == "zeroed":
        assert (away.connack.session_present, received) == (False, [])
    else:
        assert len(received) > 50
        assert received == [*payloads[: len(received) - 1], b"later"]


def test_a_newer_format_stops_the_start_with_one_line(start_node):
    node = start_node()
    node.stop()
    with closing(sqlite3.connect(node.data_dir / "store.db")) as db:
        db.execute("PRAGMA user_version = 7")
    before = (node.data_dir / "store.db").read_bytes()
    refused = weirmq("start", "--data-dir", node.data_dir, *ANY_PORTS)
    assert refused.returncode == 1
    assert "store.db has store format 7, but WeirMQ" in refused.stderr.splitlines()[-1]
    assert (node.data_dir / "store.db").read_bytes() == before


def test_with_an_interval_acks_do_not_wait_and_a_stop_loses_nothing(start_node):
    node = start_node({"store.sync": "interval", "store.sync_interval": "1h"})
    with disk.paused(node):
        node.connect("away", durable=True).subscribe("t", 1).disconnect()
        assert {answer.reason for answer in node.connect().publish_all("t", numbers(50), 1)} == {0}
    assert node.restart().connect("away", durable=True).payloads(50) == numbers(50)
