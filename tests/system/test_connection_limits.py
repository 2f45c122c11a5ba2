"""How many clients a listener takes, how fast, and what happens when the system has no more to give."""

import resource
import time

import psutil
import pytest

from tests.support.node import WEIRMQ, listener
from tests.support.waiting import wait_until
from tests.support.wire import V5, V311, Kind

SETTINGS = {
    **listener("two_v4", max_connections=2),
    **listener("two_v5", max_connections=2),
    **listener("one", max_connections=1),
    **listener("paced", max_conn_rate=30),
    **listener("stormed", max_conn_rate=30),
}


@pytest.mark.parametrize(("version", "reason"), [(V311, 3), (V5, 0x97)])
def test_a_client_past_max_connections_is_told_so_and_closed(tuned_node, version, reason):
    name = f"two_v{version}"
    inside = [tuned_node.connect(listener=name) for _ in range(2)]
    for _ in range(3):
        extra = tuned_node.dial(version, listener=name)
        assert extra.connect(inside[0].client_id).reason == reason
        extra.wait_closed()
    assert all(client.ping() for client in inside)
    assert tuned_node.connect().ping()
    tuned_node.wait_for_log("max_connections")


def test_a_freed_place_is_usable_at_once(tuned_node):
    for ending in ["disconnect", "drop", "close", "reset"] * 5:
        client = tuned_node.connect(listener="one")
        assert tuned_node.dial(listener="one").connect().reason == 0x97
        getattr(client, ending)()


def test_connections_past_max_conn_rate_wait_and_all_get_in(tuned_node):
    started = time.monotonic()
    clients = [tuned_node.dial(listener="paced") for _ in range(60)]
    for client in clients:
        client.send_connect()
    answers = [client.expect(Kind.CONNACK) for client in clients]
    assert {answer.reason for answer in answers} == {0}
    for count, answer in enumerate(answers, 1):
        assert count <= 30 + 30 * (answer.arrived - started)
    assert answers[-1].arrived - started < 5


def test_a_storm_of_abandoned_connections_disturbs_nobody_inside(tuned_node):
    inside = tuned_node.connect(listener="stormed").subscribe("storm", 1)
    for turn in range(50):
        abandoned = tuned_node.dial(listener="stormed")
        abandoned.send_connect()
        abandoned.reset() if turn % 2 else abandoned.close()
    late = tuned_node.dial(listener="stormed")
    late.send_connect()
    inside.publish("storm", "calm", 1)
    assert inside.receive().payload == b"calm"
    assert late.expect(Kind.CONNACK).reason == 0


def test_the_node_raises_its_open_file_limit(start_node):
    node = start_node(command=("sh", "-c", 'ulimit -S -n 64 && exec "$@"', "sh", *WEIRMQ))
    assert all(client.ping() for client in [node.connect() for _ in range(100)])


def test_the_node_survives_running_out_of_descriptors(start_node):
    node = start_node()
    inside = node.connect().subscribe("t", 1)
    process = psutil.Process(node.pid)
    allowed = process.num_fds() + 10
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (allowed, allowed))
    crowd = [node.dial() for _ in range(40)]
    wait_until(lambda: any(words in node.log.lower() for words in ("open files", "descriptor")), "a log line")
    for _ in range(100):
        inside.publish("t", "still served", 1)
        assert inside.receive().payload == b"still served"
    assert len(node.log.splitlines()) < 50
    for client in crowd:
        client.close()
    assert node.connect().ping()
    assert [actor["name"] for actor in node.actors() if actor["restarts"]] == []
