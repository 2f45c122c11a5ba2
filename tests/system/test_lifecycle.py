"""Addresses, and what clients see when a node stops and starts."""

import signal

import pytest

from tests.support.client import numbers
from tests.support.node import listener
from tests.support.waiting import PATIENCE
from tests.support.wire import V311, Kind


@pytest.mark.parametrize("how", ["SIGTERM", "SIGINT", "weirmq stop"])
def test_a_stop_tells_clients_0x8b_and_exits_0(start_node, how):
    node = start_node()
    new, old, silent = node.connect(), node.connect(version=V311), node.dial()
    if how == "weirmq stop":
        node.cli("stop")
    else:
        node.process.send_signal(signal.Signals[how])
    assert [client.wait_closed() for client in (new, old, silent)] == [0x8B, None, None]
    assert node.process.wait(PATIENCE) == 0


def test_neither_a_held_client_nor_a_stalled_one_delays_a_stop(start_node):
    node = start_node(listener("limited", zone={"publish_limit": "1,1h"}))
    node.connect(receive_buffer=4096).subscribe("t")
    node.connect().publish_all("t", [b"x" * 100_000] * 80, 1)
    held = node.connect(listener="limited")
    held.send(*(held.encode("t", each, 1) for each in numbers(10)))
    held.expect(Kind.PUBACK)
    assert node.stop() == 0
    assert held.wait_closed() == 0x8B
    assert held.take(Kind.PUBACK) == []


@pytest.mark.parametrize("kill", [False, True], ids=["stop", "kill -9"])
def test_a_node_starts_again_at_once_on_the_same_folder_and_port(start_node, kill):
    node = start_node()
    address, _ = node.address, node.connect()
    node.restart(kill=kill)
    assert node.address == address
    assert node.connect().ping()
    assert node.actor("router")["restarts"] == 0


def test_ipv6_and_ipv4_clients_exchange_messages(start_node):
    node = start_node(listener("six", "[::1]:0"))
    assert node.address_of("six")[0] == "::1"
    six, four = node.connect(listener="six").subscribe("t", 1), node.connect()
    four.publish("t", "from 4", 1)
    assert six.receive().payload == b"from 4"
