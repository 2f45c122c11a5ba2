"""Hooks, on a node inside this process."""

import contextlib
import gc
import queue
import threading

import pytest

from broker import Node
from broker.access import caller, doorman
from broker.access.hooks import Hooks
from tests.support import wire
from tests.support.client import Client, numbers
from tests.support.node import weirmq
from tests.support.waiting import PATIENCE, wait_until
from tests.support.wire import V5, Kind, Will

DENIED = 0x87


@pytest.fixture
def start():
    """Starts a node, and returns a function that makes its clients. Unless told otherwise, they connect."""
    threads = threading.active_count()
    with contextlib.ExitStack() as stack:

        def start(**arguments):
            node = stack.enter_context(Node(port=0, **arguments))

            def client(client_id=None, *, expect=0, **options):
                made = stack.enter_context(contextlib.closing(Client((node.host, node.port))))
                if expect is None:
                    made.send_connect(client_id, **options)
                else:
                    assert made.connect(client_id, **options).reason == expect
                return made

            client.node = node
            return client

        yield start
    assert threading.active_count() <= threads


def test_hooks_hear_of_a_client_in_order_and_of_each_message_once(start):
    heard = []
    connect = start(
        on_connect=lambda client: heard.append(client),
        on_publish=lambda _, message: heard.append((message.payload, message.qos)),
        on_disconnect=lambda client: heard.append("gone"),
    )
    client = connect("c", user="ann")
    address = client.socket.getsockname()
    client.publish_all("t", numbers(300))
    for _ in range(2):
        client.send(wire.publish(V5, "t", "twice", 2, 1) * 2)
        assert [client.expect(Kind.PUBREC).reason for _ in range(2)] == [0, 0]
    client.publish("$SYS/brokers/x", "refused", 1)
    connect.node.stop()
    info, *rest = heard
    assert (info.client_id, info.username, info.verified_name, info.address) == ("c", "ann", None, address)
    assert rest == [*((payload, 0) for payload in numbers(300)), (b"twice", 2), "gone"]


def test_only_true_lets_a_client_in_and_no_password_is_logged(start, caplog):
    def check(client, password):
        if client.username == "fails":
            raise SystemExit(password.decode())
        return {"ann": password == b"hunter2", "truthy": "yes"}.get(client.username)

    names = queue.Queue()
    connect = start(authenticate=check, on_connect=lambda client: names.put(client.verified_name))
    for user, password, reason in (("ann", "x", 0x86), ("bob", "x", 0x86), ("truthy", "x", DENIED)):
        connect(user=user, password=password, expect=reason)
    connect(expect=DENIED)
    connect(user="fails", password="hunter2", expect=DENIED)
    connect(user="ann", password="hunter2")
    assert names.get(timeout=PATIENCE) == "ann"
    assert "raised SystemExit" in caplog.text and "hunter2" not in caplog.text


def test_authorize_decides_publishes_filters_and_wills_afresh(start):
    verdicts = {"ok": True, "no": False}
    connect = start(authorize=lambda client, action, topic: verdicts[topic])
    connect(will=Will("no"), expect=DENIED)
    client = connect(will=Will("ok"))
    assert client.try_subscribe(("$share/g/ok", 1), ("no", 1), ("raises", 1)) == [1, DENIED, DENIED]
    client.send(*(client.encode(topic, topic, 1) for topic in ("no", "ok", "raises", "ok")))
    assert [each.reason for each in client.settle(4, 1)] == [DENIED, 0, DENIED, 0]
    assert client.payloads(2) == [b"ok", b"ok"]
    verdicts["ok"] = False
    assert client.publish("ok", b"", 1).reason == DENIED


@pytest.mark.parametrize("hook", ["authenticate", "authorize", "on_publish"])
def test_a_stuck_hook_holds_only_its_own_client(start, hook):
    entered, release = threading.Event(), threading.Event()

    def stuck(client, *_):
        if client.client_id == "slow":
            entered.set()
            release.wait(PATIENCE)
        return True

    connect = start(settings={"hook.timeout": "1m"}, **{hook: stuck})
    slow = connect("slow", expect=None)
    slow.send(slow.encode("s", "1", 1))
    assert entered.wait(PATIENCE)
    slow.send(slow.encode("s", "2", 1))
    other = connect().subscribe("t", 1)
    other.publish_all("t", numbers(3), 1)
    assert other.payloads(3) == numbers(3)
    while slow.read(0):
        pass
    assert len(slow.inbox[Kind.PUBACK]) <= (hook == "on_publish")
    release.set()
    assert [each.reason for each in slow.settle(2, 1)] == [0, 0]


def test_a_late_access_hook_denies_and_takes_one_thread_at_most(start, caplog):
    calls, release = [], threading.Event()
    connect = start(
        settings={"hook.timeout": "100ms"},
        authorize=lambda *call: calls.append(call) or release.wait(PATIENCE),
    )
    client = connect()
    assert [client.publish("t", b"", 1).reason for _ in range(3)] == [DENIED] * 3
    assert len(calls) == 1 and "did not return within hook.timeout" in caplog.text
    release.set()
    wait_until(lambda: client.publish("t", b"", 1).reason == 0)


def test_calls_that_never_got_a_thread_are_forgotten_when_they_are_late(start, monkeypatch):
    monkeypatch.setattr(caller, "THREADS", 1)
    release = threading.Event()
    connect = start(settings={"hook.timeout": "100ms"}, authenticate=lambda *_: release.wait(PATIENCE))
    for each in [connect(f"late-{n}", expect=None) for n in range(20)]:
        assert each.expect(Kind.CONNACK).reason == DENIED

    def kept():
        gc.collect()
        return sum(type(each) is caller.Call and each.given_up for each in gc.get_objects())

    try:
        wait_until(lambda: kept() == 1, "all but the stuck call to be dropped", 3)
    finally:
        release.set()
    connect()


def test_logins_past_the_wait_list_are_told_that_the_node_is_busy(start, monkeypatch):
    monkeypatch.setattr(doorman, "MOST_WAITING", 2)
    entered, release = threading.Semaphore(0), threading.Event()
    connect = start(
        settings={"hook.timeout": "1m"}, authenticate=lambda *_: entered.release() or release.wait(PATIENCE)
    )
    waiting = [connect(expect=None) for _ in range(2)]
    assert all(entered.acquire(timeout=PATIENCE) for _ in waiting)
    connect(expect=0x89)
    release.set()
    assert [each.expect(Kind.CONNACK).reason for each in waiting] == [0, 0]


def test_a_stop_ends_the_threads_that_check_passwords(start, start_node):
    first = start_node()
    first.api("users/ann", "PUT", {"password": "x"})
    first.stop()
    connect = start(data_dir=first.data_dir)
    connect(user="ann", password="x")
    for _ in range(20):
        connect(user="ann", password="wrong", expect=None)
    assert any(thread.name == "weirmq-password" for thread in threading.enumerate())
    connect.node.stop()
    assert not any(thread.name == "weirmq-password" for thread in threading.enumerate())


def test_a_function_that_could_never_work_is_refused_at_once():
    async def later(client, password):
        return False

    with pytest.raises(TypeError, match="is async"):
        Hooks(authenticate=later)
    with pytest.raises(TypeError, match=r"must take \(client, message\)"):
        Hooks(on_publish=lambda message: None)


def test_a_hook_is_named_in_the_settings_and_cannot_waive_a_password(start_node, tmp_path):
    (tmp_path / "mine.py").write_text("def check(client, password):\n    return client.client_id != 'pest'\n")
    node = start_node({"hook.authenticate": "mine.check"}, env={"PYTHONPATH": str(tmp_path)})
    node.api("users/ann", "PUT", {"password": "x"})
    assert node.dial().connect("pest").reason == DENIED
    assert node.dial().connect(user="ann", password="wrong").reason == 0x86
    node.kill_actor("hooks")
    node.connect(user="ann", password="x")
    assert node.request("/api/v1/settings/hook.on_connect", "PUT", {"value": "os.system"})[0] == 400
    assert "cannot import it" in weirmq("config", "check", "--set", "hook.authorize=no_such.module").stderr
