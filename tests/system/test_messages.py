"""Publishing, subscribing, tracing and retained messages through the API and the command line."""

import base64
import contextlib
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.faults import disk
from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.node import WEIRMQ, environment
from tests.support.streams import Stream
from tests.support.waiting import PATIENCE, wait_until


@contextlib.contextmanager
def following(node, *arguments):
    command = [*WEIRMQ, *arguments, "--data-dir", node.data_dir]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=environment(), cwd=node.cwd, **pipes) as process:
        try:
            assert "waiting for" in process.stderr.readline()
            yield process
        finally:
            process.kill()


def publish(node, **body):
    status, _, answer = node.request("/api/v1/publish", "POST", body)
    return status, json.loads(answer).get("message")


def test_pub_reaches_a_client_with_its_bytes_and_qos(node):
    topic = unique()
    client = node.connect().subscribe(topic, 2)
    node.cli("pub", topic, "é\udcff", "--qos", 2)
    node.cli("pub", topic, "--stdin", input="piped")
    first, second = client.receive(), client.receive()
    assert (first.payload, first.qos, second.payload) == ("é".encode() + b"\xff", 2, b"piped")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"topic": "a/#"}, "wildcard"),
        ({"topic": ""}, "empty"),
        ({"topic": "a\0"}, "null"),
        ({"topic": "\ud800"}, "Unicode"),
        ({"topic": "a" * 65536}, "65535"),
        ({"topic": "$SYS/brokers/x"}, "only the node"),
        ({"topic": "a", "qos": 3}, "qos"),
        ({"topic": "a", "payload": "?", "payload_encoding": "base64"}, "base64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_publish_is_refused_with_its_cause(node, body, cause):
    status, message = publish(node, **body)
    assert status == 400
    assert cause in message


def test_what_the_api_answered_for_survives_a_crash_even_between_interval_syncs(start_node):
    node = start_node({"store.sync": "interval", "store.sync_interval": "1h"})
    node.connect("away", durable=True).subscribe("queued", 1).disconnect()
    for topic in ("kept", "deleted"):
        assert publish(node, topic=topic, payload="v", retain=True)[0] == 200
    node.api("retained/deleted", "DELETE")
    assert publish(node, topic="queued", payload="v", qos=1)[0] == 200
    node.restart(kill=True)
    assert [row["topic"] for row in node.api("retained")] == ["kept"]
    assert node.connect("away", durable=True).receive().topic == "queued"


def test_a_full_queue_refuses_a_publish_but_a_slow_stream_only_loses_and_is_told(start_node):
    node = start_node({"zone.external.mqueue_overflow": "reject", "zone.external.max_mqueue_len": 1})
    node.connect(durable=True).subscribe("full", 1).disconnect()
    assert publish(node, topic="full", qos=1)[0] == 200
    assert "queue is full" in node.cli("pub", "full", "-q", 1, check=False).stderr
    sender, total = node.connect(), 800
    with Stream(node, "subscribe", topic="big") as stream:
        acks = sender.publish_all("big", [b"x" * 60_000] * total + [b"last"], 1)
        assert {ack.reason for ack in acks} == {0}
        events = stream.until(payload="last")[:-1]
    dropped = sum(event.get("count", 0) for event in events)
    assert dropped
    assert dropped + sum(event["event"] == "message" for event in events) == total


def test_a_blocked_publish_is_answered_once_the_subscriber_has_made_room(start_node):
    node = start_node({"zone.external.mqueue_overflow": "block", "zone.external.max_mqueue_len": 1})
    reader = node.connect(receive_maximum=1).subscribe("t", 1)
    for payload in "01":
        assert publish(node, topic="t", payload=payload, qos=1)[0] == 200
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(publish, node, topic="t", payload="2", qos=1)
        wait_until(lambda: any(each["messages"] >= 2 for each in node.actors(kind="errand")), "it to block")
        assert not answer.done()
        assert reader.payloads(3) == numbers(3)
        assert answer.result(PATIENCE)[0] == 200


def test_on_a_failing_disk_nothing_is_called_stored_and_a_limit_can_still_be_set(start_node):
    node = start_node()
    with disk.limited(node):
        status, message = publish(node, topic="t", payload="v", qos=1, retain=True)
        assert (status, "the store cannot write" in message) == (503, True)
        assert publish(node, topic="t", payload="live", qos=1)[0] == 200
        done = node.cli("config", "set", "zone.external.publish_limit=1,1s", check=False)
        assert (done.returncode, "may not survive a restart" in done.stderr) == (1, True)
        assert node.api("settings")["zone.external.publish_limit"]["value"] == "1,1s"


def test_sub_prints_retained_then_live_messages_as_text(node):
    topic, client = unique(), node.connect()
    client.publish(f"{topic}/old", "kept", 1, retain=True)
    with following(node, "sub", f"{topic}/+", f"{topic}-too", "--count", "2") as process:
        client.publish(f"{topic}-too", b"\x1b[2J\n\xff", 1)
        assert process.communicate(timeout=PATIENCE)[0] == f"{topic}/old kept\n{topic}-too \\x1b[2J\\n\\xff\n"
        assert process.returncode == 0


def test_a_stream_gets_every_retained_message_and_a_large_payload_whole(node):
    topic, client, large = unique(), node.connect(), bytes(range(256)) * 3000
    client.send(*(client.encode(f"{topic}/{number}", "v", retain=True) for number in range(3000)))
    client.publish(f"{topic}/large", large, 1, retain=True)
    with Stream(node, "subscribe", topic=f"{topic}/#") as stream:
        events = stream.until(topic=f"{topic}/large")
    assert len(events) == 3001
    assert base64.b64decode(events[-1]["payload"]) == large
    assert base64.b64decode(node.api(f"retained/{topic}%2Flarge")["payload"]) == large
    assert node.cli_json("retained", "delete", f"{topic}/#") == {"deleted": 3001}


def test_streams_are_bounded_in_number_and_leave_nothing_behind(start_node):
    node = start_node()
    with contextlib.ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(Stream(node, "subscribe", topic="#"))
            stack.enter_context(Stream(node, "trace", topic="#"))
        assert node.request("/api/v1/subscribe?topic=t")[0] == 503
        assert len(node.actors(supervisor="local")) == 16
    wait_until(lambda: not node.actors(supervisor="local"), "the streams to end")
    with Stream(node, "subscribe", topic="#") as stream:
        node.kill_actor("router")
        node.connect().publish("t", "after the router", 1)
        assert stream.next()["payload"] == "after the router"
        node.kill_actor("admin")
        wait_until(lambda: not node.actors(supervisor="local"), "the stream to end with the API")
    assert node.api("status")["subscriptions"] == 0
    with following(node, "sub", "#") as process:
        assert node.stop() == 0
        assert "ended the stream" in process.communicate(timeout=PATIENCE)[1]


@pytest.mark.parametrize(
    "query", ["subscribe", "subscribe?topic=a%23", "subscribe?topic=$share/g/t", "trace"]
)
def test_a_stream_needs_a_plain_filter(node, query):
    assert node.request(f"/api/v1/{query}")[0] == 400


def test_retained_messages_are_listed_read_and_deleted(node):
    top, client = f"${unique()}", node.connect()
    topics = [f"{top}/a", f"{top}/a/b", f"{top}//c"]
    for topic in topics:
        client.publish(topic, f"at {topic}", 1, retain=True)
    rows = node.cli_json("retained", "list", f"{top}/#")
    assert [(row["topic"], row["client_id"]) for row in rows] == [(each, client.client_id) for each in topics]
    assert set(topics) <= {row["topic"] for row in node.api("retained?limit=10000")}
    _, headers, body = node.request(f"/api/v1/retained?topic={top}/%2B/%2B&limit=1&page=2")
    assert (headers["X-Total-Count"], json.loads(body)[0]["topic"]) == ("2", topics[2])
    assert node.cli("retained", "show", topics[2], "--raw").stdout == f"at {topics[2]}"
    node.cli("retained", "delete", topics[0])
    assert "nothing is retained" in node.cli("retained", "delete", topics[0], check=False).stderr
    assert [message.topic for message in node.connect().subscribe(f"{top}/#").drain()] == topics[1:]


def test_a_trace_of_a_client_has_its_packets_both_ways_and_no_password(node, version):
    name, topic = unique(), unique()
    with Stream(node, "trace", client_id=name) as stream:
        client = node.connect(name, version=version, user="ann", password="hunter2").subscribe(topic, 1)
        node.connect().publish(topic, b"y" * 100_000, 1)
        client.receive()
        client.ping()
        client.publish("elsewhere", "two", 2)
        client.send(wire.frame(0x00))
        events = stream.until(packet="INVALID")
        if version == wire.V5:
            assert stream.until(packet="DISCONNECT", direction="out")[0]["reason"] == 0x81
    assert " ".join(f"{event['direction']}:{event['packet']}" for event in events) == (
        "in:CONNECT out:CONNACK in:SUBSCRIBE out:SUBACK out:PUBLISH in:PUBACK in:PINGREQ out:PINGRESP "
        "in:PUBLISH out:PUBREC in:PUBREL out:PUBCOMP in:INVALID"
    )
    assert (events[3]["reasons"], events[4]["size"], events[4]["payload"]) == ([1], 100_000, "y" * 256)
    assert "hunter2" not in str(events)


def test_a_trace_of_a_topic_follows_a_message_from_client_to_client(node):
    topic = unique()
    reader, writer = node.connect().subscribe(f"{topic}/#"), node.connect()
    with following(node, "trace", "--topic", f"{topic}/+", "-n", "2") as process:
        writer.publish(f"{topic}/too/deep", "no", 1)
        writer.publish(f"{topic}/x", "\x1b[2J", 1)
        lines = process.communicate(timeout=PATIENCE)[0].splitlines()
    assert [line.split()[1:4] for line in lines] == [
        [writer.client_id, "in", "PUBLISH"],
        [reader.client_id, "out", "PUBLISH"],
    ]
    assert all(f"topic={topic}/x" in line and "payload=\\x1b[2J" in line for line in lines)


def test_a_trace_that_is_not_read_counts_what_it_drops(node):
    topic, client, total = unique() + "x" * 2000, node.connect(), 10_000
    with Stream(node, "trace", topic=topic) as stream:
        client.publish_all(topic, numbers(total), 1)
        seen = dropped = 0
        while seen + dropped < total:
            event = stream.next()
            seen, dropped = seen + (event["event"] == "packet"), dropped + event.get("count", 0)
    assert dropped
    assert seen + dropped == total
