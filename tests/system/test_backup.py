"""`weirmq backup` and `weirmq restore`."""

import json
import socket
import sqlite3
import stat
import urllib.parse
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from tests.faults import disk
from tests.support.client import numbers
from tests.support.node import weirmq
from tests.support.waiting import wait_until

SETTINGS = {}


def test_a_backup_made_under_traffic_restores_to_one_moment(start_node, tmp_path):
    node, file = start_node(), tmp_path / "copy"
    node.connect("away", durable=True).subscribe("t", 1).disconnect()
    publisher, sent = node.connect(), 100
    publisher.publish_all("t", numbers(sent), 1, retain=True)
    with ThreadPoolExecutor() as pool:
        backup = pool.submit(node.cli_json, "backup", file)
        while not backup.done():
            publisher.publish("t", str(sent), 1, retain=True)
            sent += 1
    assert backup.result() == {"file": str(file), "bytes": file.stat().st_size}
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    publisher.publish("t", "after the backup", 1, retain=True)
    assert "stop it first" in node.cli("restore", file, check=False).stderr
    node.kill()

    restored = node.cli_json("restore", file)
    node.start()
    count = int(node.connect().subscribe("t").receive().payload) + 1
    assert 100 <= count == restored["messages"]
    assert [message.payload for message in node.connect("away", durable=True).drain()] == numbers(count)

    node.stop()
    assert "is now in" in node.cli("restore", f"{restored['set_aside']}/store.db").stdout
    assert node.start().connect().subscribe("t").receive().payload == b"after the backup"


def test_a_backup_needs_no_writer_and_a_stuck_download_holds_up_nothing(tuned_node):
    publisher = tuned_node.connect()
    publisher.publish("large", bytes(15 * 2**20), 1, retain=True)
    before = psutil.Process(tuned_node.pid).children()
    with socket.create_connection(("127.0.0.1", urllib.parse.urlsplit(tuned_node.url).port)) as stuck:
        with disk.paused(tuned_node):
            stuck.sendall(
                f"GET /api/v1/backup HTTP/1.0\r\nAuthorization: Bearer {tuned_node.token}\r\n\r\n".encode()
            )
            assert b" 200 " in stuck.recv(100)
        assert publisher.publish("large", "", 1, retain=True).reason == 0
    wait_until(lambda: psutil.Process(tuned_node.pid).children() == before, "the backup's process to end")
    assert not list(tuned_node.data_dir.glob("*snapshot*"))


def test_a_backup_needs_the_token(tuned_node):
    assert tuned_node.request("/api/v1/backup", headers={})[0] == 401


def test_a_backup_replaces_a_file_only_when_told_to_and_never_the_store(tuned_node, tmp_path):
    file = tmp_path / "copy"
    file.write_text("precious")
    for arguments, complaint in [
        ([file], "add --force"),
        ([tuned_node.data_dir / "store.db", "--force"], "a node's own store"),
        ([tmp_path / "missing" / "copy"], "No such file or directory"),
    ]:
        refused = tuned_node.cli("backup", *arguments, check=False)
        assert (refused.returncode, complaint in refused.stderr) == (1, True), refused.stderr
    assert "no node is running" in weirmq("backup", file, "--force", "--data-dir", tmp_path).stderr
    assert file.read_text() == "precious"
    tuned_node.cli("backup", file, "--force")
    assert list(tmp_path.iterdir()) == [file]
    assert (
        json.loads(weirmq("restore", file, "--json", "--data-dir", tmp_path / "new").stdout)["set_aside"]
        is None
    )


def newer(file):
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA user_version = 9")


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda file: file.write_text("some text"), "copy is not a sound backup"),
        (lambda file: file.write_bytes(file.read_bytes()[:-5000]), "copy is not a sound backup"),
        (
            lambda file: file.write_bytes(file.read_bytes().replace(b"marked", b"spoilt")),
            "fails its checksum",
        ),
        (newer, "copy has store format 9"),
        (lambda file: file.unlink(), "there is no file at"),
    ],
    ids=["foreign", "truncated", "changed", "newer", "missing"],
)
def test_a_bad_backup_is_refused_and_the_store_stays(tuned_node, tmp_path, spoil, complaint):
    tuned_node.connect().publish("t", "marked", 1, retain=True)
    file, store = tmp_path / "copy", tmp_path / "data" / "store.db"
    good = tuned_node.request("/api/v1/backup")[2]
    store.parent.mkdir()
    store.write_bytes(good)
    file.write_bytes(good)
    spoil(file)
    refused = weirmq("restore", file, "--data-dir", store.parent)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert complaint in refused.stderr
    assert store.read_bytes() == good
    assert [path.name for path in store.parent.iterdir() if path.suffix != ".lock"] == ["store.db"]
