"""Changing the settings of a running node."""

import json
import signal
import socket

import pytest

from tests.support.client import numbers
from tests.support.node import ANY_PORT
from tests.support.transports import SERVER, listeners
from tests.support.waiting import wait_until
from tests.support.wire import Kind

LIMIT = "zone.external.publish_limit"


def put(node, key, value):
    return node.api(f"settings/{key}", "PUT", {"value": value})


def setting(node, key):
    found = node.api("settings")[key]
    return found["value"], found["source"]


def send(client, count):
    client.send(*(client.encode("t", payload, 1) for payload in numbers(count)))


def acks_once_paused(node, client):
    """The acknowledgements that have come by the time that the limiter holds the client."""
    wait_until(lambda: node.api(f"clients/{client.client_id}")["rule"], "the client to be paused")
    client.ping()
    return len(client.take(Kind.PUBACK))


def test_a_limit_applies_to_a_connected_client_refills_nothing_and_wakes_it_when_lifted(start_node):
    node = start_node()
    client = node.connect()
    client.publish_all("t", numbers(50), 1)
    assert "in force" in node.cli("config", "set", f"{LIMIT}=5,10h").stdout
    send(client, 20)
    assert acks_once_paused(node, client) == 5
    for key, value in ((LIMIT, "5,10h"), ("zone.external.max_inflight", "7"), (LIMIT, "9,10h")):
        put(node, key, value)
        assert acks_once_paused(node, client) == 0
    node.cli("config", "unset", LIMIT)
    assert [ack.reason for ack in client.settle(15, 1)] == [0] * 15


def test_a_raised_limit_wakes_a_paused_client_and_a_lowered_one_cuts_its_burst(start_node):
    node = start_node({LIMIT: "1,10h"})
    client = node.connect()
    send(client, 4)
    assert acks_once_paused(node, client) == 1
    put(node, LIMIT, "1000,1s")
    client.settle(3, 1)
    fresh = node.connect()
    fresh.publish("t", "", 1)
    put(node, LIMIT, "3,10h")
    send(fresh, 20)
    assert acks_once_paused(node, fresh) == 3


def test_the_layers_keep_their_order_through_a_reload_and_a_crash(start_node, tmp_path):
    file = tmp_path / "weirmq.conf"
    keys = [f"zone.external.{name}" for name in ("max_inflight", "max_mqueue_len", "max_subscriptions")]
    file.write_text("".join(f"{key} = 1\n" for key in (*keys, "mqtt.max_topic_alias")))
    env = {f"WEIRMQ_{key.upper().replace('.', '__')}": "2" for key in keys}
    node = start_node(dict.fromkeys(keys[1:], 3), flags=["-c", file], env=env)
    node.cli("config", "set", keys[2], "4")
    file.write_text(file.read_text().replace("= 1", "= 9"))
    assert [each["key"] for each in node.cli_json("config", "reload")] == [
        "mqtt.max_topic_alias",
        "zone.external.max_topic_alias",
    ]
    for _ in range(2):
        assert [setting(node, key) for key in ("mqtt.max_topic_alias", *keys)] == [
            (9, f"{file}:4"),
            (2, "WEIRMQ_ZONE__EXTERNAL__MAX_INFLIGHT"),
            (3, "--set"),
            (4, "config set"),
        ]
        assert node.connect().connack.props["topic_alias_maximum"] == 9
        node.restart(kill=True)
    node.api(f"settings/{keys[2]}", "DELETE")
    assert setting(node.restart(kill=True), keys[2]) == (3, "--set")


def test_sighup_applies_a_good_file_and_nothing_of_a_bad_one(start_node, tmp_path):
    file = tmp_path / "weirmq.conf"
    file.write_text(f"{LIMIT} = 2,10h\n")
    node = start_node(flags=["-c", file])
    client = node.connect()
    send(client, 6)
    assert acks_once_paused(node, client) == 2
    node.process.send_signal(signal.SIGHUP)
    node.wait_for_log("read", "again")
    assert acks_once_paused(node, client) == 0
    file.write_text(f"{LIMIT} = infinity\nzone.external.max_inflight = many\n")
    node.process.send_signal(signal.SIGHUP)
    node.wait_for_log("stay as they were", "weirmq.conf:2", "many")
    put(node, "log.level", "info")  # The bad file neither stands in its way nor comes in with it.
    assert acks_once_paused(node, client) == 0
    node.kill_actor("settings")
    file.write_text("")
    node.process.send_signal(signal.SIGHUP)
    client.settle(4, 1)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("zone.external.publish_limt", "1,1s", "nearest valid key"),
        (LIMIT, "fast", "COUNT,DURATION"),
        (LIMIT, "", "missing"),
        ("listener.tcp.nowhere.active_n", "5", "has no address"),
        ("store.mode", "memory", "before the store is read"),
    ],
)
def test_a_bad_setting_is_refused_and_changes_nothing(node, key, value, cause):
    before = node.api("settings")
    status, _, body = node.request(f"/api/v1/settings/{key}", "PUT", {"value": value})
    assert (status, cause in json.loads(body)["message"]) == (400, True), body
    assert node.request(f"/api/v1/settings/{key}", "DELETE")[0] == 404
    assert node.api("settings") == before


def test_a_key_that_needs_a_restart_says_so_and_then_applies(start_node):
    node = start_node()
    said = node.cli(
        "config", "set", "node.name=second", "listener.tcp.more=127.0.0.1:0", "listener.tcp.more.active_n=5"
    )
    assert said.stdout.count("needs a restart") == 3
    assert "needs a restart to become second (config set)" in node.cli("config", "show").stdout
    assert node.api("status")["name"] == "weirmq@127.0.0.1"
    assert "has no address" in node.cli("config", "unset", "listener.tcp.more", check=False).stderr
    put(node, "log.formatter", "json")
    node.wait_for_log('"message"', "log.formatter")
    status = node.restart().api("status")
    assert (status["name"], len(status["listeners"])) == ("second", 2)
    assert not any(each["pending"] for each in node.api("settings").values())


def test_with_no_store_a_setting_says_that_it_will_not_last(start_node):
    node = start_node({"store.mode": "memory"})
    assert "will not survive a restart" in node.cli("config", "set", f"{LIMIT}=1,1s").stderr
    assert setting(node, LIMIT) == ("1,1s", "config set")


def test_a_stored_address_that_cannot_be_opened_does_not_lock_the_operator_out(start_node):
    node = start_node()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        put(node, "api.listener", f"127.0.0.1:{taken.getsockname()[1]}")
        put(node, LIMIT, "1,1s")
        node.restart().wait_for_log("already in use", "starting without")
    assert setting(node, LIMIT) == ("1,1s", "config set")
    assert node.api("settings")["api.listener"]["pending"]["source"] == "config set"
    assert node.api("settings/api.listener", "DELETE")["pending"] is None


@pytest.mark.parametrize(
    ("stored", "gone"),
    [
        ({}, "listener.ssl.safe.certfile"),
        ({"listener.tcp.more": ANY_PORT}, "listener.ssl.safe.keyfile"),
        ({}, "api.certfile"),
    ],
)
def test_a_stored_certificate_that_is_gone_does_not_lock_the_operator_out(start_node, tmp_path, stored, gone):
    node = start_node(listeners("safe", ["ssl"]))
    file = tmp_path / "both.pem"
    file.write_bytes(SERVER["certfile"].read_bytes() + SERVER["keyfile"].read_bytes())
    for key, value in (stored | {gone: str(file)}).items():
        put(node, key, value)
    file.unlink()
    node.restart().wait_for_log("cannot read", str(file))
    node.cli("config", "unset", gone)
    assert setting(node, gone)[1] != "config set"


def test_a_stored_value_that_no_longer_loads_is_ignored_and_can_be_unset(start_node):
    node = start_node({"listener.tcp.more": "127.0.0.1:0"})
    key = "listener.tcp.more.active_n"
    put(node, key, "5")
    put(node, LIMIT, "1,1s")
    del node.settings["listener.tcp.more"]
    node.restart().wait_for_log(key, "is ignored", "has no address")
    assert setting(node, LIMIT) == ("1,1s", "config set")
    assert "the stored value is ignored" in node.cli("config", "show").stdout
    put(node, LIMIT, "2,1s")
    node.cli("config", "unset", key)
    assert key not in node.api("settings")


def test_the_keys_that_were_set_before_a_bad_one_are_reported_as_json(start_node):
    done = start_node().cli("config", "set", f"{LIMIT}=1,1s", "nonsense=1", "--json", check=False)
    assert (done.returncode, [each["key"] for each in json.loads(done.stdout)]) == (1, [LIMIT])
