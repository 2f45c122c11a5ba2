import json
import socket
import subprocess
import sys
import textwrap

import pytest

import broker
from broker import Node, NodeError
from broker.admin import folder
from tests.support.node import CHECKOUT, environment, weirmq
from tests.support.waiting import PATIENCE


def run_python(*arguments, cwd, **variables):
    """In a new process, where nothing else has threads, descriptors or handlers."""
    env = environment(PYTHONPATH=str(CHECKOUT), PYTHONDONTWRITEBYTECODE="1", **variables)
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=env, capture_output=True, text=True, timeout=5 * PATIENCE
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def run_script(source, cwd, **variables):
    done = run_python("-W", "error::ResourceWarning", "-c", textwrap.dedent(source), cwd=cwd, **variables)
    assert done.stderr == ""
    return done.stdout


CYCLES = """
    import gc, threading, psutil
    from broker import Node
    from tests.support.client import Client

    def holdings():
        me = psutil.Process()
        return me.num_fds(), threading.active_count(), len(me.children())

    def cycle(**arguments):
        with Node(authenticate=lambda *_: True, on_publish=lambda *_: None, **arguments) as node:
            client, feed = Client((node.host, node.port)), node.subscribe("#")
            client.connect()
            client.publish("t", "x", 1)
            assert feed.get(20).payload == b"x"
        assert client.wait_closed() == 0x8B
        client.close()

    def objects():
        gc.collect()
        return len(gc.get_objects())

    before = holdings()
    for number in range({count}):
        cycle({arguments})
        assert holdings() == before, (number, holdings(), before, threading.enumerate())
        if number == 1:
            settled = objects()
    assert objects() - settled < 100 + 10 * {count}, objects() - settled
"""


def test_a_hundred_nodes_in_a_row_leave_no_thread_descriptor_object_or_file(tmp_path):
    places = dict.fromkeys(("HOME", "TMPDIR", "XDG_STATE_HOME"), str(tmp_path))
    run_script(CYCLES.format(count=100, arguments=""), tmp_path, **places)
    assert list(tmp_path.iterdir()) == []


def test_a_node_with_a_store_and_an_api_leaves_no_thread_descriptor_or_process(tmp_path):
    arguments = "data_dir='data', settings={'api.listener': '127.0.0.1:0'}"
    run_script(CYCLES.format(count=4, arguments=arguments), tmp_path)


def test_a_node_changes_nothing_of_its_host(tmp_path):
    source = """
        import gc, logging, os, resource, select, signal, socket, ssl, sys, threading, time

        def state():
            root = logging.getLogger()
            return (
                [signal.getsignal(each) for each in signal.valid_signals()], signal.set_wakeup_fd(-1),
                gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), sys.getswitchinterval(),
                root.level, list(root.handlers), logging.getLogger("broker").level, dict(os.environ),
                socket.socket, select.select, time.sleep, threading.Thread, ssl.SSLContext,
                resource.getrlimit(resource.RLIMIT_NOFILE), sys.excepthook, threading.excepthook,
            )

        before = state()
        from broker import Node
        with Node() as node:
            node.publish("t")
            assert state() == before
        assert state() == before
        Node().start()  # Forgotten, and the program still ends.
    """
    run_script(source, tmp_path)


def test_a_host_without_real_threads_is_refused(tmp_path):
    source = """
        import gevent.monkey; gevent.monkey.patch_all()
        from broker import Node, NodeError
        try:
            Node().start()
        except NodeError as error:
            print(error)
    """
    assert "needs a real thread" in run_script(source, tmp_path)


def test_importing_the_package_or_the_plugin_loads_no_broker(tmp_path):
    source = (
        "import sys, broker.pytest_plugin; print(*(m for m in sys.modules if m.startswith(('bro', 'gev'))))"
    )
    assert run_script(source, tmp_path).split() == ["broker", "broker.pytest_plugin"]


def test_every_public_name_is_there_and_the_package_is_typed():
    assert [getattr(broker, name).__name__ for name in broker.__all__] == broker.__all__
    assert (CHECKOUT / "broker" / "py.typed").is_file()


def test_the_example_converts_a_reading(tmp_path):
    done = run_python(CHECKOUT / "examples" / "embedded_broker.py", cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("fahrenheit/kitchen 70.7\n", "")


def test_the_fixture_gives_each_test_a_new_broker_with_the_marks_arguments(tmp_path):
    source = """
        import pytest
        from paho.mqtt import publish

        @pytest.mark.parametrize("payload", [b"1", b"2"])
        def test_new(mqtt_broker, payload):
            feed = mqtt_broker.subscribe("#")
            publish.single("t", payload, 1, retain=True, hostname=mqtt_broker.host, port=mqtt_broker.port)
            assert feed.get(20).payload == payload

        @pytest.mark.mqtt_broker(settings={"mqtt.max_qos_allowed": 0})
        def test_marked(mqtt_broker):
            with pytest.raises(ValueError):
                mqtt_broker.publish("t", qos=1)
    """
    (tmp_path / "test_user.py").write_text(textwrap.dedent(source))
    assert "pytest11 =\n    weirmq = broker.pytest_plugin\n" in (CHECKOUT / "setup.cfg").read_text()
    arguments = ("-m", "pytest", "--strict-markers", "-p", "broker.pytest_plugin")
    assert "3 passed" in run_python(*arguments, cwd=tmp_path, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1").stdout


def test_by_default_it_opens_one_loopback_port_whatever_the_variables_say(monkeypatch):
    monkeypatch.setenv("WEIRMQ_LISTENER__TCP__OTHER", "127.0.0.1:0")
    with Node() as node:
        assert node.addresses == {"tcp:external": ("127.0.0.1", node.port)}


def test_several_nodes_run_at_once_and_share_nothing():
    with Node() as first, Node() as second:
        feed = second.subscribe("#")
        first.publish("t", "first")
        first.stop()
        second.publish("t", "second")
        assert feed.get(PATIENCE).payload == b"second"


def test_a_port_in_use_is_raised_in_the_caller_and_frees_the_folder(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        node = Node(taken.getsockname()[1], data_dir=tmp_path)
        with pytest.raises(NodeError, match="already in use"):
            node.start()
        port = taken.getsockname()[1]
    assert not folder.is_locked(tmp_path)
    with node:
        assert node.port == port


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"settings": {"zone.external.publish_limt": "1,1s"}}, "settings: unknown key .*publish_limit"),
        ({"settings": {"store.mode": "disk"}}, "needs a `data_dir`"),
        ({"settings": {"api.listener": "127.0.0.1:0"}}, "needs a `data_dir`"),
        ({"settings": {"listener.tcp.external": "127.0.0.1:0"}, "port": 0}, "keep one"),
        ({"port": 70000}, "port: .*0 to 65535"),
        ({"config": "absent.conf"}, "absent.conf: cannot read it"),
        ({"settings": {"acl_file": "absent.conf"}}, "absent.conf: cannot read it"),
        ({"settings": {"hook.on_connect": "absent.function"}}, "cannot import it"),
    ],
)
def test_bad_arguments_are_named_in_the_caller(arguments, cause):
    with pytest.raises(NodeError, match=cause):
        Node(**arguments).start()


def test_a_node_that_is_not_running_says_so():
    node = Node()
    with pytest.raises(NodeError, match="has not been started"):
        node.publish("t")
    with node, pytest.raises(NodeError, match="running already"):
        node.start()
    node.stop()
    with pytest.raises(NodeError, match="not running"):
        node.subscribe("t")


def test_the_arguments_override_the_file(tmp_path, dial, caplog):
    file = tmp_path / "weirmq.conf"
    file.write_text("mqtt.max_qos_allowed = 0\nmqtt.max_topic_alias = 7\nlog.level = debug\n")
    with Node(config=file, settings={"mqtt.max_qos_allowed": 1, "mqtt.retain_available": False}) as node:
        told = dial(node).connect().props
    assert (told["maximum_qos"], told["topic_alias_maximum"], told["retain_available"]) == (1, 7, 0)
    assert "log.level has no effect" in caplog.text


def test_a_data_folder_keeps_sessions_and_retained_messages_and_takes_one_node(tmp_path, connect):
    with Node(data_dir=tmp_path) as node:
        connect(node, "c", durable=True).subscribe("queued", 1).disconnect()
        node.publish("queued", "for you", 1)
        node.publish("kept", "for all", retain=True)
        with pytest.raises(NodeError, match="already using"):
            Node(data_dir=tmp_path).start()
    with Node(settings={"node.data_dir": tmp_path}) as node:
        assert connect(node, "c", durable=True).receive().payload == b"for you"
        assert node.subscribe("kept").get(PATIENCE).payload == b"for all"


def test_the_command_line_reaches_a_node_that_was_asked_for_an_api(tmp_path, connect):
    with Node(data_dir=tmp_path, settings={"api.listener": "127.0.0.1:0"}) as node:
        connect(node, "inside")
        listed = weirmq("clients", "list", "--json", "--data-dir", tmp_path)
    assert [each["client_id"] for each in json.loads(listed.stdout)] == ["inside"]
