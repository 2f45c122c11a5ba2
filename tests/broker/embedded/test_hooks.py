import queue
import threading

import pytest

from broker import Message, Node
from tests.support.waiting import PATIENCE
from tests.support.wire import Kind

NOT_AUTHORIZED, BAD_LOGIN = 0x87, 0x86


def test_the_hooks_tell_a_clients_story_in_order(connect):
    story = []
    node = Node(
        authenticate=lambda client, password: story.append((client.username, password)) or True,
        on_connect=lambda client: story.append((client.client_id, client.verified_name, client.address)),
        on_publish=lambda client, message: story.append(message),
        on_disconnect=lambda client: story.append(f"{client.client_id} left"),
    )
    with node:
        client = connect(node, "c", user="ann", password="secret")
        client.publish("t", "x", 1)
    address = client.socket.getsockname()
    assert story == [("ann", b"secret"), ("c", "ann", address), Message("t", b"x", 1), "c left"]


def test_authenticate_admits_only_by_returning_true(dial):
    def check(client, password):
        return {b"right": True, b"wrong": False, b"truthy": "yes"}[password]

    with Node(authenticate=check) as node:
        passwords = ("right", "wrong", "truthy", "raises")
        reasons = [dial(node).connect(user="ann", password=each).reason for each in passwords]
    assert reasons == [0, BAD_LOGIN, NOT_AUTHORIZED, NOT_AUTHORIZED]


def test_authorize_decides_each_topic_and_denies_when_it_fails(connect):
    with Node(authorize=lambda client, action, topic: {"open": True, "shut": False}[topic]) as node:
        feed, client = node.subscribe("#"), connect(node)
        topics = ("shut", "raises", "open")
        assert client.try_subscribe(*((each, 0) for each in topics)) == [NOT_AUTHORIZED, NOT_AUTHORIZED, 0]
        assert [client.publish(each, qos=1).reason for each in topics] == [NOT_AUTHORIZED, NOT_AUTHORIZED, 0]
        assert feed.get(PATIENCE).topic == "open"


@pytest.mark.parametrize("hook", ["authenticate", "authorize", "on_connect", "on_publish"])
def test_a_slow_hook_holds_up_only_its_client(hook, dial, connect):
    entered, release = threading.Event(), threading.Event()

    def dawdle(client, *_):
        if client.client_id == "slow":
            entered.set()
            release.wait(2 * PATIENCE)
        return True

    with Node(settings={"hook.timeout": "1m"}, **{hook: dawdle}) as node:
        slow = dial(node)
        slow.send_connect("slow")
        slow.send(slow.encode("slow", qos=1))
        assert entered.wait(PATIENCE)
        other = connect(node).subscribe("t", 1)
        assert other.publish_all("t", [b"1", b"2"], 1) and other.payloads(2) == [b"1", b"2"]
        release.set()
        assert slow.expect(Kind.PUBACK).reason == 0


def test_a_hook_may_publish_subscribe_and_stop(connect):
    outcomes = queue.Queue()

    def answer(client, message):
        if message.topic == "stop":
            node.stop()
            outcomes.put("stopping")
        else:
            with node.subscribe("kept") as feed:
                node.publish("answer", feed.get(PATIENCE).payload + message.payload)

    with Node(on_publish=answer) as node:
        node.publish("kept", "re: ", retain=True)
        client = connect(node).subscribe("answer")
        client.publish("question", "why")
        assert client.receive().payload == b"re: why"
        client.publish("stop")
        assert outcomes.get(timeout=PATIENCE) == "stopping"
        assert client.wait_closed() == 0x8B


def test_a_hook_may_be_named_in_the_settings(tmp_path, monkeypatch, dial):
    (tmp_path / "door_policy.py").write_text("def check(client, password):\n    return password == b'yes'\n")
    monkeypatch.syspath_prepend(tmp_path)
    with Node(settings={"hook.authenticate": "door_policy.check"}) as node:
        reasons = [dial(node).connect(user="u", password=each).reason for each in ("yes", "no")]
    assert reasons == [0, BAD_LOGIN]


def test_a_hook_of_the_wrong_shape_is_refused_at_once():
    with pytest.raises(TypeError, match=r"must take \(client, message\)"):
        Node(on_publish=lambda message: None)
