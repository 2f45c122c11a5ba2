"""Wills, and the will delay of MQTT 5."""

import time

import pytest

from tests.support.client import unique
from tests.support.wire import Will


class Watcher:
    def __init__(self, node):
        self.node, self.topic = node, unique()
        self.client = node.connect().subscribe(self.topic, 2)

    def wills(self, delay=0):
        """The wills published before one that starts its `delay` now."""
        self.node.connect(durable=True, will=Will(self.topic, "last", props={"will_delay": delay})).drop()
        return list(iter(lambda: self.client.receive().payload, b"last"))


@pytest.fixture
def watcher(node):
    return Watcher(node)


ENDINGS = {
    "close": lambda node, client: client.close(),
    "reset": lambda node, client: client.reset(),
    "malformed packet": lambda node, client: client.send(b"\x00\x00"),
    "half a packet": lambda node, client: (client.send(b"\x30\x20\x00"), client.close()),
    "takeover": lambda node, client: node.connect(client.client_id),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_will_is_published_once_when_a_connection_ends_without_disconnect(node, watcher, version, ending):
    ENDINGS[ending](node, node.connect(version=version, will=Will(watcher.topic, b"\x00gone", qos=1)))
    will = watcher.client.receive()
    assert (will.payload, will.qos, will.retain) == (b"\x00gone", 1, False)
    assert watcher.wills() == []


def test_disconnect_discards_the_will(node, watcher, any_version):
    node.connect(version=any_version, will=Will(watcher.topic)).disconnect()
    assert watcher.wills() == []


@pytest.mark.parametrize("reason", [0x04, 0x80])
def test_a_disconnect_with_any_other_reason_publishes_the_will(node, watcher, reason):
    node.connect(will=Will(watcher.topic)).disconnect(reason)
    assert watcher.client.receive().payload == b"gone"


def test_a_refused_client_leaves_no_will(node, watcher):
    client = node.dial()
    assert client.connect(will=Will(watcher.topic), auth_method="unknown").reason == 0x8C
    client.wait_closed()
    assert watcher.wills() == []


def test_a_will_follows_the_last_messages_of_its_client(node, watcher):
    client = node.connect(will=Will(watcher.topic))
    client.publish_all(watcher.topic, ["online"] * 300)
    client.close()
    assert watcher.client.payloads(301) == [b"online"] * 300 + [b"gone"]


def test_the_will_of_a_replaced_connection_does_not_overwrite_the_new_ones_status(node, version):
    topic, client_id = unique(), unique()
    will = Will(topic, "offline", qos=1, retain=True)
    for _ in range(20):
        node.connect(client_id, version=version, will=will).publish(topic, "online", 1, retain=True)
        reader = node.connect().subscribe(topic)
        assert [reader.receive().payload, *reader.drain()] == [b"online"]
        reader.close()


def test_a_retained_will_is_kept_with_its_properties(node, watcher):
    props = {"payload_format": 1, "content_type": "text/plain", "response_topic": "r", "user": [("a", "b")]}
    node.connect(will=Will(watcher.topic, retain=True, props=props | {"will_delay": 0})).drop()
    assert watcher.client.receive().props == props
    kept = node.connect().subscribe(watcher.topic).receive()
    assert (kept.payload, kept.retain, kept.props) == (b"gone", True, props)


def test_a_will_waits_for_its_delay(node, watcher):
    client = node.connect(durable=True, will=Will(watcher.topic, props={"will_delay": 1}))
    left = time.monotonic()
    client.drop()
    assert watcher.client.receive().arrived - left > 0.95


def test_resuming_the_session_within_the_delay_cancels_the_will(node, watcher):
    will = Will(watcher.topic, props={"will_delay": 2})
    dropped, replaced = node.connect(durable=True, will=will), node.connect(durable=True, will=will)
    dropped.drop()
    for client in (dropped, replaced):
        node.connect(client.client_id, durable=True)
    assert watcher.wills(delay=3) == []


@pytest.mark.parametrize("session_expiry", [0, 1])
def test_the_end_of_the_session_cuts_the_delay_short(node, watcher, session_expiry):
    node.connect(session_expiry=session_expiry, will=Will(watcher.topic, props={"will_delay": 600})).drop()
    assert watcher.client.receive().payload == b"gone"


def test_a_clean_start_ends_the_old_session_and_so_publishes_its_delayed_will(node, watcher):
    old = node.connect(durable=True, will=Will(watcher.topic, props={"will_delay": 600}))
    node.connect(old.client_id, clean=True)
    assert watcher.client.receive().payload == b"gone"
