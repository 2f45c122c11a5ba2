"""Starting, finding and stopping a node, as an operator does."""

import json
import os
import resource
import signal
import socket
import stat
import sys

import psutil
import pytest

from broker.admin.folder import is_locked
from tests.support.client import Client, unique
from tests.support.node import ANY_PORTS, WEIRMQ, weirmq
from tests.support.waiting import wait_until


def the_one_error(done):
    assert (done.returncode, done.stdout) == (1, "")
    [line] = done.stderr.splitlines()
    return line


def test_a_daemon_is_ready_when_start_returns_and_gone_when_stop_does(tmp_path):
    here = ("--data-dir", tmp_path)
    done = weirmq("start", "--daemon", "--json", "--name", "attic@home", *here, *ANY_PORTS)
    node = json.loads(done.stdout)
    try:
        host, port = node["listeners"][0]["address"].split(":")
        client = Client((host, int(port)))
        assert client.connect().reason == 0
        client.close()
        assert os.getsid(node["pid"]) == node["pid"]
        assert "attic@home is running" in weirmq("status", env={"WEIRMQ_DATA_DIR": str(tmp_path)}).stdout
        assert weirmq("stop", *here).stdout == "attic@home has stopped\n"
        assert not is_locked(tmp_path)
    finally:
        if is_locked(tmp_path):
            os.kill(node["pid"], signal.SIGKILL)
    assert "attic@home has stopped" in (tmp_path / "weirmq.log").read_text()
    assert "no node is running" in the_one_error(weirmq("status", *here))


@pytest.mark.parametrize(
    ("key", "flags"),
    [("listener.tcp.external", ()), ("api.listener", ()), ("listener.tcp.external", ["--daemon"])],
)
def test_a_port_in_use_is_one_line(tmp_path, key, flags):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = weirmq("start", "--data-dir", tmp_path, *ANY_PORTS, f"--set={key}={address}", *flags)
    line = the_one_error(done)
    assert address in line
    assert "already in use" in line


def test_a_second_node_in_a_folder_is_refused_and_the_first_is_untouched(node):
    line = the_one_error(weirmq("start", "--data-dir", node.data_dir, *ANY_PORTS))
    assert f"another node (pid {node.pid})" in line
    assert node.cli_json("status")["pid"] == node.pid


def test_no_helper_process_holds_the_folder(node):
    held = [file.path for child in psutil.Process(node.pid).children(True) for file in child.open_files()]
    assert str(node.data_dir / "node.lock") not in held


def test_a_bad_setting_or_folder_stops_the_start_in_one_line(tmp_path):
    line = the_one_error(weirmq("start", "--data-dir", tmp_path, "--set", "zone.external.publish_limt=1,1s"))
    assert "the nearest valid key is zone.external.publish_limit" in line
    (tmp_path / "file").touch()
    assert "not a folder" in the_one_error(weirmq("start", "--data-dir", tmp_path / "file", *ANY_PORTS))


def test_a_node_raises_its_open_file_limit_and_logs_warnings_as_json(start_node):
    lowered = ("sh", "-c", 'ulimit -Sn 200 && exec "$@"', "sh", *WEIRMQ)
    node = start_node({"log.formatter": "json", "zone.unused.max_inflight": 1}, command=lowered)
    assert node.api("status")["max_descriptors"] == resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    entry = json.loads(node.wait_for_log("no listener uses zone unused"))
    assert entry["level"] == "warning"


def test_a_node_whose_root_gives_up_exits_with_an_error(start_node):
    program = (
        "import signal, broker.cli, broker.admin.actor as admin\n"
        "def fail(*_): raise RuntimeError('broken')\n"
        "signal.signal(signal.SIGUSR1, lambda *_: setattr(admin, 'make_app', fail))\n"
        "broker.cli.main()"
    )
    node = start_node(command=(sys.executable, "-c", program))
    node.expect_crash("broken|RestartBudgetError")
    node.process.send_signal(signal.SIGUSR1)
    node.kill_actor("admin")
    assert node.process.wait(20) == 1
    node.wait_for_log("error: the node gave up", "the last of 'admin'")


def test_a_node_is_found_by_its_private_file_or_by_url_and_token(node):
    assert stat.S_IMODE((node.data_dir / "node.json").stat().st_mode) == 0o600
    done = weirmq("status", "--json", "--url", node.url, "--token", node.token)
    assert json.loads(done.stdout)["pid"] == node.pid
    assert "does not accept this token" in the_one_error(weirmq("status", "--url", node.url, "--token", "x"))
    assert "--url needs --token" in the_one_error(weirmq("status", "--url", node.url))
    assert "is not a URL" in the_one_error(weirmq("status", "--url", "ftp://", "--token", "x"))


def test_a_node_that_was_killed_is_reported_as_not_running(start_node):
    node = start_node()
    node.kill()
    wait_until(lambda: not is_locked(node.data_dir))
    assert "no node is running" in the_one_error(node.cli("status", check=False))


def test_config_check_and_show_need_no_node_when_given_a_file(tmp_path):
    file = tmp_path / "weirmq.conf"
    file.write_text("zone.external.publish_limit = 10,1m\n")
    assert weirmq("config", "check", "-c", file).returncode == 0
    shown = json.loads(weirmq("config", "show", "-c", file, "--json").stdout)
    assert shown["zone.external.publish_limit"] == "10,1m"
    file.write_text("# a comment\nzone.external.publish_limit = soon\n")
    done = weirmq("config", "check", "-c", file, "--json")
    assert (done.returncode, json.loads(done.stdout)["valid"]) == (1, False)
    assert f"{file}:2: zone.external.publish_limit" in done.stderr


def test_config_show_says_where_a_running_nodes_values_came_from(node):
    rows = [line.split() for line in node.cli("config", "show").stdout.splitlines()]
    assert ["api.listener", "127.0.0.1:0", "--set"] in rows
    assert ["log.level", "info", "default"] in rows


def test_actors_are_listed_drawn_and_shown_with_a_clients_id_as_text(node):
    prefix = unique()
    client_id = f"{prefix}[bold]\x1b[2J"
    node.connect(client_id)
    [actor] = node.cli_json("actors", "list", "--client", client_id)
    wanted = {"kind": "connection", "supervisor": "listener:tcp:external", "mailbox": 0, "restarts": 0}
    assert actor.items() >= (wanted | {"client_id": client_id}).items()
    for command in (["list"], ["tree", "--children", 1000], ["show", actor["name"]]):
        assert f"{prefix}[bold]\\x1b[2J" in node.cli("actors", *command).stdout
    assert the_one_error(node.cli("actors", "show", "nobody", check=False)).endswith("named 'nobody'")


def test_the_token_of_a_killed_node_is_not_sent_to_whoever_has_its_port_now(start_node):
    node = start_node()
    node.kill()
    wait_until(lambda: not is_locked(node.data_dir))
    with socket.create_server(("127.0.0.1", int(node.url.rpartition(":")[2]))) as stranger:
        assert "no node is running" in the_one_error(node.cli("status", check=False))
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.accept()


def test_a_copy_of_the_private_file_finds_the_node(node, tmp_path):
    (tmp_path / "node.json").write_bytes((node.data_dir / "node.json").read_bytes())
    assert json.loads(weirmq("status", "--json", "--data-dir", tmp_path).stdout)["pid"] == node.pid


def redirected(redirections, *arguments):
    shell = ("sh", "-c", f'exec "$@" {redirections}', "sh", *WEIRMQ)
    return weirmq(*arguments, command=shell, env={"PYTHONUNBUFFERED": ""})


def test_output_to_a_full_disk_is_one_error():
    assert "cannot write the output: No space" in the_one_error(redirected(">/dev/full", "config", "check"))


def test_a_daemon_starts_with_every_standard_stream_closed(tmp_path):
    try:
        done = redirected("<&- >&- 2>&-", "start", "--daemon", "--data-dir", tmp_path, *ANY_PORTS)
        assert (done.returncode, is_locked(tmp_path)) == (0, True)
        assert "router" in redirected("<&-", "top", "--data-dir", tmp_path).stdout
    finally:
        weirmq("stop", "--data-dir", tmp_path)
