"""The ACL on a real node."""

import pytest

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.node import listener, weirmq
from tests.support.waiting import wait_until
from tests.support.wire import V5, V311, Kind, Will

SETTINGS = listener("strict", zone={"acl_deny_action": "disconnect"}) | listener(
    "free", zone={"enable_acl": "off"}
)
DENIED = 0x87


def deny(node, action, topic, who="all"):
    node.api("acl", "PUT", {"text": f'{{deny, {who}, {action}, ["{topic}"]}}. {{allow, all}}.'})


@pytest.fixture
def node(tuned_node):
    yield tuned_node
    tuned_node.api("acl", "DELETE")


@pytest.mark.parametrize("qos", [1, 2])
def test_denied_messages_are_answered_in_order_and_go_nowhere(node, version, qos):
    root = unique()
    deny(node, "publish", f"{root}/no")
    watcher = node.connect(durable=True).subscribe(f"{root}/#", 1)
    sender, before = node.connect(version=version, durable=True), node.counters()
    levels = ["ok", "no", "no", "ok", "no", "ok"]
    sender.send(
        *(sender.encode(f"{root}/{each}", str(at), qos, retain=True) for at, each in enumerate(levels))
    )
    refusal = DENIED if version == V5 else 0
    answers = [(each.packet_id, each.reason) for each in sender.settle(6, qos)]
    assert answers == [(at, refusal * (each == "no")) for at, each in enumerate(levels, start=1)]
    sender.send(wire.publish(version, f"{root}/ok", "reused id", qos, 2))
    sender.settle(1, qos)
    assert [each.payload for each in watcher.drain()] == [b"0", b"3", b"5", b"reused id"]
    assert [each["topic"] for each in node.api(f"retained?topic={root}/%23")] == [f"{root}/ok"]
    after = node.counters()
    assert after["access_denied"]["publish"] - before["access_denied"]["publish"] == 3
    assert after["dropped"]["not_authorized"] - before["dropped"]["not_authorized"] == 3 * (version == V311)


def test_a_message_taken_before_a_change_of_rules_is_still_completed(node):
    topic = unique()
    watcher, sender = node.connect().subscribe(topic), node.connect()
    sender.send(wire.publish(V5, topic, "once", 2, 7))
    assert sender.expect(Kind.PUBREC).reason == 0
    deny(node, "publish", topic)
    sender.send(wire.publish(V5, topic, "once", 2, 7, dup=True))
    assert sender.settle(1, 2)[0].reason == 0
    assert len(watcher.drain()) == 1


def test_each_filter_gets_its_own_verdict_shared_ones_too(node, version):
    deny(node, "subscribe", "no/#")
    filters = [(each, 1) for each in ("no/a", "ok/a", "$share/g/no/+", "$share/no/ok")]
    refusal = DENIED if version == V5 else 0x80
    assert node.connect(version=version).try_subscribe(*filters) == [refusal, 1, refusal, 1]


def test_a_zone_can_disconnect_on_a_denial_or_have_no_acl(node):
    deny(node, "pubsub", "no")
    publisher, subscriber = node.connect(listener="strict"), node.connect(listener="strict")
    publisher.publish("no")
    subscriber.send(wire.subscribe(V5, 1, [("no", 0)]))
    assert publisher.wait_closed() == subscriber.wait_closed() == DENIED
    assert node.connect(listener="free").subscribe("no").publish("no", b"", 1).reason == 0


def test_a_wider_filter_gets_no_denied_message_live_or_retained(node):
    root, sender = unique(), node.connect()
    deny(node, "subscribe", f"{root}/secret")
    for level in ("secret", "open"):
        sender.publish(f"{root}/{level}", b"retained", 1, retain=True)
    client = node.connect().subscribe(f"{root}/#", 1)
    for level in ("secret", "open"):
        sender.publish(f"{root}/{level}", b"live", 1)
    assert [each.topic for each in client.drain()] == [f"{root}/open"] * 2


def test_a_change_of_rules_suspends_subscriptions_and_does_not_end_them(node):
    topic, sender, away = unique(), node.connect(), unique()
    connected = node.connect().subscribe(topic, 1)
    node.connect(away, durable=True).subscribe(topic, 1).disconnect()
    sender.publish(topic, b"before", 1)
    deny(node, "subscribe", topic)
    sender.publish(topic, b"denied", 1)
    node.api("acl", "DELETE")
    sender.publish(topic, b"after", 1)
    assert connected.payloads(2) == node.connect(away, durable=True).payloads(2) == [b"before", b"after"]


def test_a_resumed_session_has_the_rights_of_its_new_connection(node):
    topic, client_id, sender = unique(), unique(), node.connect()
    deny(node, "subscribe", topic)
    client = node.connect(client_id, listener="free", durable=True).subscribe(topic, 1)
    sender.publish(topic, b"allowed there", 1)
    assert client.payloads(1) == [b"allowed there"]
    client.disconnect()
    client = node.connect(client_id, durable=True)
    sender.publish(topic, b"denied here", 1)
    assert client.drain() == []


def test_a_denied_member_costs_its_group_no_message(node):
    topic = unique()
    denied, allowed = (node.connect().subscribe(f"$share/g/{topic}", 1) for _ in range(2))
    deny(node, "subscribe", topic, f'{{client, "{denied.client_id}"}}')
    node.connect().publish_all(topic, numbers(6), 1)
    assert allowed.payloads(6) == numbers(6) and denied.drain() == []


def test_a_will_is_checked_when_it_is_given_and_when_it_is_due(node):
    topic = unique()
    watcher, client = node.connect().subscribe(topic), node.connect(will=Will(topic))
    deny(node, "publish", topic)
    assert node.dial().connect(will=Will(topic)).reason == DENIED
    client.drop()
    wait_until(lambda: node.counters()["access_denied"]["will"])
    assert watcher.drain() == []


def test_rules_come_from_the_file_until_others_are_loaded(start_node, tmp_path):
    file, other = tmp_path / "acl.conf", tmp_path / "other.conf"
    file.write_text('{allow, {user, "ann"}, pubsub, ["u/%u/#"]}.\n{allow, all, publish, ["u/+/in"]}.')
    other.write_text('{allow, {ipaddr, "127.0.0.1"}, pubsub, ["other"]}.')
    node = start_node({"acl_file": file})
    node.api("users/ann", "PUT", {"password": "x"})
    ann = {"user": "ann", "password": "x", "durable": True}
    node.connect("a", will=Will("u/ann/will", retain=True), **ann).subscribe("u/ann/in", 1)
    node.restart(kill=True)
    node.connect().publish("u/ann/in", b"stored rights", 1)
    assert node.connect("a", **ann).subscribe("u/ann/will").payloads(2) == [b"stored rights", b"gone"]
    assert f"allowed by {file}:1" in node.cli("acl", "check", "publish", "u/ann/x", "--user", "ann").stdout
    assert node.cli("acl", "check", "subscribe", "u/#", check=False).returncode == 3

    assert "acl_file has no effect" in node.cli("acl", "load", other).stderr
    node.restart(kill=True)
    assert [rule["rule"] for rule in node.cli_json("acl", "list")] == [other.read_text()]
    file.write_text("{allow, all}")
    assert "acl.conf:1" in node.cli("acl", "load", check=False).stderr
    assert node.request("/api/v1/settings/acl_file", "PUT", {"value": str(tmp_path / "missing")})[0] == 400
    assert node.connect().try_subscribe(("other", 0), ("x", 0)) == [0, DENIED]
    file.write_text("{allow, all}.")
    node.cli("acl", "load")
    node.connect().subscribe("x")


def test_a_stored_acl_file_that_is_gone_denies_everything_until_it_is_unset(start_node, tmp_path):
    file, node = tmp_path / "acl.conf", start_node()
    file.write_text("{allow, all}.")
    node.api("settings/acl_file", "PUT", {"value": str(file)})
    file.unlink()
    client = node.restart().connect()
    assert client.publish("t", b"", 1).reason == DENIED
    node.api("settings/acl_file", "DELETE")
    wait_until(lambda: client.publish("t", b"", 1).reason == 0)


def test_a_bad_file_stops_the_check_and_the_start(tmp_path):
    file = tmp_path / "acl.conf"
    file.write_text("{allow, all}.\n{deny all}.")
    ports = ("--set=listener.tcp.external=127.0.0.1:0", "--set=api.listener=127.0.0.1:0")
    for command in (("config", "check"), ("start", *ports)):
        done = weirmq(*command, "--set", f"acl_file={file}", "--data-dir", tmp_path / "data")
        assert done.returncode == 1 and "acl.conf:2: expected a comma" in done.stderr
