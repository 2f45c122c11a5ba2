"""What is there after kill -9."""

import time

import psutil
import pytest

from tests.faults import crash, disk
from tests.faults.ledger import retained_faults, stream_faults
from tests.support import wire
from tests.support.client import numbers
from tests.support.node import ANY_PORTS, weirmq
from tests.support.waiting import wait_until
from tests.support.wire import V5, V311, Kind, Will


def test_kills_under_traffic_lose_double_and_reorder_nothing(start_node):
    run = crash.Run(start_node(crash.SETTINGS), seed=3)
    assert run.play(rounds=5) == []
    assert "is damaged" not in run.node.log


def test_the_crash_run_catches_a_node_that_acknowledges_ahead_of_its_disk(start_node):
    node = start_node(crash.SETTINGS | {"store.sync": "interval", "store.sync_interval": "1h"})
    faults = "\n".join(crash.Run(node, seed=0).play(rounds=1))
    for expected in ("lost a retained value", "lost its session", "acknowledged, from 0"):
        assert expected in faults


@pytest.mark.parametrize(
    ("qos", "received", "faults"),
    [
        (1, [0, 1, 0, 1, 2], []),
        (2, [0, 1, 2, 3], []),
        (1, [0, 2], ["lost 1 acknowledged, from 1"]),
        (2, [0, 1, 1, 2], ["got 1 twice at QoS 2"]),
        (1, [0, 2, 1], ["got them out of order"]),
    ],
)
def test_the_checker_tells_each_fault_from_what_is_allowed(qos, received, faults):
    assert stream_faults(qos, [0, 1, 2], received) == faults


def test_the_checker_allows_only_a_newer_retained_value():
    assert [bool(retained_faults([0, 1], held)) for held in (None, 0, 1, 2)] == [True, True, False, False]


def test_sessions_queues_and_retained_messages_are_as_they_were_acknowledged(start_node):
    node = start_node()
    for version in (V311, V5):
        away = (
            node.connect(f"away{version}", version=version, durable=True).subscribe("q", 1).subscribe("x", 1)
        )
        away.unsubscribe("x")
        away.disconnect()
    node.connect("tagged", durable=True).subscribe("r/#", 1, subscription_ids=[7]).disconnect()
    node.connect("ended", durable=True).subscribe("q", 1).disconnect()
    node.connect("ended").disconnect()
    publisher = node.connect()
    publisher.publish_all("q", numbers(3000), 1)
    publisher.publish("r/kept", "value", 1, retain=True, user=[("a", "b")])
    publisher.publish_all("r/deleted", ["value", ""], 1, retain=True)
    node.restart(kill=True)

    node.connect().publish("x", "unsubscribed", 1)
    for version in (V311, V5):
        back = node.connect(f"away{version}", version=version, durable=True)
        assert back.connack.session_present
        assert [message.payload for message in back.drain()] == numbers(3000)
    assert node.connect("tagged", durable=True).receive().props == {
        "user": [("a", "b")],
        "subscription_ids": [7],
    }
    assert not node.connect("ended", durable=True).connack.session_present
    (retained,) = node.connect().subscribe("r/#", 1).drain()
    assert (retained.topic, retained.payload, retained.retain) == ("r/kept", b"value", True)


def test_each_qos_2_exchange_goes_on_from_where_it_was(start_node):
    node = start_node()
    subscriber = node.connect("s", durable=True).subscribe("t", 2)
    publisher = node.connect("p", durable=True)
    publisher.publish_all("t", ["completed", "released"], 2)
    unreleased = wire.publish(V5, "t", "sent", 2, 9)
    publisher.send(unreleased)
    publisher.expect(Kind.PUBREC)
    _, released, sent = subscriber.receive(), subscriber.receive(ack=False), subscriber.receive(ack=False)
    subscriber.send(wire.ack(Kind.PUBREC, released.packet_id))
    subscriber.expect(Kind.PUBREL)
    node.restart(kill=True)

    publisher = node.connect("p", durable=True)
    publisher.send(wire.publish(V5, "t", "sent", 2, 9, dup=True))
    publisher.settle(1, 2)
    publisher.send(wire.publish(V5, "t", "same id", 2, 9))
    publisher.settle(1, 2)
    subscriber = node.connect("s", durable=True)
    assert subscriber.expect(Kind.PUBREL).packet_id == released.packet_id
    again, new = subscriber.drain()
    assert (again.payload, again.packet_id, again.dup) == (b"sent", sent.packet_id, True)
    assert (new.payload, new.dup) == (b"same id", False)


def test_the_wills_of_those_who_died_with_the_node_are_published_once(start_node):
    node = start_node()
    node.connect("watcher", durable=True).subscribe("status/#", 1).disconnect()
    node.connect("polite", will=Will("status/polite", qos=1)).disconnect()
    node.connect("device", version=V311, will=Will("status/device", "offline", 1, retain=True))
    node.connect().publish("status/device", "online", 1, retain=True)
    node.restart(kill=True)
    assert [message.payload for message in node.connect().subscribe("status/device", 1).drain()] == [
        b"offline"
    ]
    node.restart(kill=True)
    assert [message.payload for message in node.connect("watcher", durable=True).drain()] == [
        b"online",
        b"offline",
    ]


def test_a_will_delay_runs_from_the_restart_and_a_return_cancels_it(start_node):
    node = start_node()
    node.connect("watcher", durable=True).subscribe("will/#", 1).disconnect()
    node.connect("gone", durable=True, will=Will("will/gone", qos=1, props={"will_delay": 2}))
    node.connect("back", durable=True, will=Will("will/back", qos=1, props={"will_delay": 600}))
    node.kill()
    began = time.monotonic()
    node.start()
    node.connect("back", durable=True).disconnect(session_expiry=0)
    watcher = node.connect("watcher", durable=True)
    will = watcher.receive()
    assert (will.topic, will.arrived - began >= 2) == ("will/gone", True)
    assert watcher.drain() == []


def test_deadlines_pass_while_the_node_is_down(start_node):
    node = start_node()
    node.connect("brief", durable=True, session_expiry=1).disconnect()
    node.connect("patient", durable=True).subscribe("t/#", 1).disconnect()
    publisher = node.connect()
    publisher.publish("t/brief", "x", 1, retain=True, message_expiry=1)
    publisher.publish("t/long", "x", 1, retain=True, message_expiry=600)
    node.kill()
    time.sleep(1.1)
    node.start()
    assert not node.connect("brief", durable=True).connack.session_present
    for client in (node.connect("patient", durable=True), node.connect().subscribe("t/#", 1)):
        (message,) = client.drain()
        assert (message.topic, message.props["message_expiry"] < 600) == ("t/long", True)


def test_a_retained_replay_is_completed_after_a_crash(start_node):
    node, topics = start_node(), {f"r/{number}" for number in range(3000)}
    publisher = node.connect()
    publisher.send(*(publisher.encode(topic, "x", 1, retain=True) for topic in topics))
    publisher.settle(len(topics), 1)
    node.connect("s", durable=True, receive_maximum=1).subscribe("r/#", 1)
    node.restart(kill=True)
    subscriber = node.connect("s", durable=True)
    while topics:
        topics.discard(subscriber.receive().topic)


def test_no_helper_outlives_its_node_even_if_it_is_stopped(start_node):
    node = start_node()
    node.connect("s", durable=True).subscribe("t", 1).disconnect()
    node.connect().publish("t", "paged", 1)
    node.connect("s", durable=True).receive()
    helpers = psutil.Process(node.pid).children()
    assert len(helpers) == 2
    with disk.paused(node):
        node.kill()
        wait_until(lambda: all(map(disk.has_ended, helpers)), "the helpers to end")


def test_a_second_node_on_the_folder_is_refused_and_harms_nothing(start_node):
    node = start_node()
    second = weirmq("start", "--data-dir", node.data_dir, *ANY_PORTS)
    assert second.returncode == 1
    assert f"is already using {node.data_dir}" in second.stderr
    assert node.connect().publish("t", "x", 1, retain=True).reason == 0


def test_in_memory_mode_nothing_is_written_and_nothing_is_kept(start_node):
    node = start_node({"store.mode": "memory", "store.sync": "interval"})
    node.connect("s", durable=True).subscribe("t", 1).disconnect()
    node.connect().publish("t", "x", 1, retain=True)
    assert node.connect("s", durable=True).receive().payload == b"x"
    assert "store.sync has no effect, because store.mode is memory" in node.log
    assert not list(node.data_dir.glob("store*"))
    assert "nothing to back up" in node.cli("backup", node.data_dir / "copy", check=False).stderr
    assert not node.restart().connect("s", durable=True).connack.session_present
