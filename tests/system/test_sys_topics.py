"""What the node publishes under $SYS/brokers."""

import json

import pytest

from broker.version import __version__
from tests.support.client import numbers, unique
from tests.support.waiting import wait_until
from tests.support.wire import V311, Will

NODE = "$SYS/brokers/weirmq@127.0.0.1"


def next_value(client, topic):
    while (message := client.receive()).topic != f"{NODE}/{topic}":
        pass
    return message.payload.decode()


def test_the_node_s_name_and_version_are_retained_for_those_who_ask_for_sys(node):
    found = {
        each.topic: (each.payload.decode(), each.retain)
        for each in node.connect().subscribe("$SYS/#").drain()
    }
    assert found["$SYS/brokers"] == ("weirmq@127.0.0.1", True)
    assert found[f"{NODE}/version"] == (__version__, True)
    assert found[f"{NODE}/sysdescr"] == ("WeirMQ", True)


def test_figures_are_published_but_neither_counted_nor_stored(start_node):
    node = start_node({"broker.sys_interval": "100ms", "broker.sys_heartbeat": "off"})
    node.connect("away", durable=True).subscribe(f"{NODE}/stats/#", 1).disconnect()
    client = node.connect()
    client.publish_all("nobody", numbers(3), 1)
    node.api("settings/broker.sys_heartbeat", "PUT", {"value": "100ms"})
    commits = node.actor("store")["commits"]
    client.subscribe("$SYS/#")
    assert int(next_value(client, "uptime")) < int(next_value(client, "uptime"))
    for _ in range(3):
        assert next_value(client, "stats/connections/count") == "1"
        assert next_value(client, "stats/sessions/count") == "2"
        assert next_value(client, "stats/retained/count") == "0"
        assert next_value(client, "metrics/messages/received") == "3"
        assert next_value(client, "metrics/messages/dropped/no_subscribers") == "3"
    assert node.api("retained") == []
    assert node.api("clients/away")["queue"] == 0
    assert node.actor("store")["commits"] == commits


def test_events_say_who_came_and_why_they_went(node):
    name, level = "a/+#%", "a%2F%2B%23%25"
    watcher = node.connect().subscribe(f"$SYS/brokers/+/clients/{level}/+")

    def event(kind):
        return json.loads(next_value(watcher, f"clients/{level}/{kind}"))

    node.connect(name, user="ann", keepalive=30).disconnect()
    came = event("connected")
    assert came.pop("ts") >= came.pop("connected_at") > 1e12
    assert came == {
        "clientid": name,
        "username": "ann",
        "ipaddress": "127.0.0.1",
        "sockport": node.port,
        "proto_name": "MQTT",
        "proto_ver": 5,
        "keepalive": 30,
        "clean_start": True,
        "expiry_interval": 0,
    }
    node.connect(name)
    node.connect(name).drop()
    node.connect(name)
    node.api(f"clients/{level}", "DELETE")
    reasons = [event("disconnected")["reason"] for _ in range(4)]
    assert reasons == ["normal", "takenover", "tcp_closed", "kicked"]


def test_events_are_made_only_while_someone_can_get_them_restarts_included(start_node):
    node = start_node({"broker.sys_interval": "off", "broker.sys_heartbeat": "off"})

    def router_messages_for_a_visit():
        before = node.actor("router")["messages"]
        client = node.connect(durable=True)
        client.disconnect()
        wait_until(lambda: not node.api(f"clients/{client.client_id}")["connected"])
        return node.actor("router")["messages"] - before

    watcher = node.connect("watcher", durable=True).subscribe("#").subscribe("$SYS/brokers/+/uptime")
    assert router_messages_for_a_visit() == 0
    watcher.subscribe("$share/g/$SYS/#")
    assert router_messages_for_a_visit() == 2
    watcher.unsubscribe("$share/g/$SYS/#")
    assert router_messages_for_a_visit() == 0
    watcher.subscribe("$SYS/brokers/+/clients/+/connected").disconnect()
    node.restart().kill_actor("registry")
    node.connect("x" * 65535)
    assert json.loads(node.connect("watcher", durable=True).receive().payload)["clientid"] == "x" * 65535


@pytest.mark.parametrize("topic", ["$SYS/brokers", f"{NODE}/version"])
def test_a_client_cannot_forge_the_node_s_topics(node, topic):
    own = f"$SYS/broker/{unique()}"
    watcher, client = node.connect().subscribe("$SYS/#"), node.connect()
    client.send(*(client.encode(each, "forged", 1, retain=each != own) for each in (own, topic, topic, own)))
    assert [ack.reason for ack in client.settle(4, 1)] == [0, 0x87, 0x87, 0]
    assert client.publish(topic, "forged", 2).reason == 0x87
    old = node.connect(version=V311)
    old.publish(topic, "forged")
    old.wait_closed()
    assert node.dial().connect(will=Will(topic, "forged")).reason == 0x87
    assert [each.topic for each in watcher.drain() if each.payload == b"forged"] == [own, own]
