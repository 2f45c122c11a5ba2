"""/metrics against what clients counted for themselves."""

import re

from prometheus_client.parser import text_string_to_metric_families

from broker.telemetry import Drop
from tests.support import wire
from tests.support.client import numbers
from tests.support.node import CHECKOUT, listener
from tests.support.waiting import wait_until


def scrape(node):
    families = text_string_to_metric_families(node.request("/metrics", headers={})[2].decode())
    return {
        " ".join((each.name.removeprefix("weirmq_"), *each.labels.values())): each.value
        for family in families
        for each in family.samples
    }


def test_counters_start_at_zero_and_then_equal_what_the_clients_counted(start_node):
    settings = listener("slow", zone={"publish_limit": "1,1h"})
    node = start_node(settings | {"zone.external.max_mqueue_len": 5})
    fresh = scrape(node)
    totals = {name: value for name, value in fresh.items() if "_total" in name and "process_" not in name}
    assert set(totals.values()) == {0}
    assert {f"messages_dropped_total {reason.label}" for reason in Drop} <= totals.keys()
    assert {"throttled_total publish_limit", "actor_restarts_total router"} <= totals.keys()

    listening = node.connect("private-name").subscribe("live", 1)
    node.connect("away", durable=True).subscribe("stored", 1).disconnect()
    sender = node.connect()
    for payload in numbers(25):
        sender.publish("live", payload, 1)
        assert listening.receive().payload == payload
    sender.publish_all("stored", numbers(8), 1)
    sender.publish("nobody", b"", 1)
    node.kill_actor("router")
    wanted = {
        "messages_received_total": 34,
        "messages_sent_total": 25,
        "messages_unmatched_total": 1,
        "messages_dropped_total queue_full": 3,
        "connections_accepted_total": 3,
        "clients_connected_total": 3,
        "clients_disconnected_total": 1,
        "connections tcp:external": 2,
        "clients": 2,
        "sessions": 3,
        "subscriptions": 2,
        "actors connection": 2,
        "actor_restarts_total router": 1,
    }
    wait_until(lambda: scrape(node)["actors connection"] == 2)
    listening.ping()
    before = scrape(node)
    assert {name: before[name] for name in wanted} == wanted

    sender.ping()
    after = scrape(node)
    assert after["bytes_received_total"] - before["bytes_received_total"] == len(wire.PINGREQ)
    assert after["bytes_sent_total"] - before["bytes_sent_total"] == 2

    node.connect(listener="slow").publish_all("x", numbers(2))
    wait_until(lambda: scrape(node)["throttled_clients"] == 1)
    last = scrape(node)
    assert last["throttled_total publish_limit"] == 1
    assert last.keys() == fresh.keys(), "a series came with a client"


def test_the_manual_names_every_metric(node):
    manual = (CHECKOUT / "docs/monitoring.md").read_text()
    names = re.findall(r"^# TYPE (\w+)", node.request("/metrics")[2].decode(), re.MULTILINE)
    assert "weirmq_messages_received_total" in names
    assert [name for name in names if f"`{name}`" not in manual] == []
