"""What a released node stored opens whole in this one."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

from broker.store.layout import FILE, MIGRATIONS
from tests.support import wire
from tests.support.node import Node
from tests.support.wire import V5, Kind


@pytest.mark.parametrize("number", range(1, len(MIGRATIONS) + 1))
def test_a_store_of_each_format_opens_whole(tmp_path, number):
    node = Node(tmp_path)
    node.data_dir.mkdir()
    with contextlib.closing(sqlite3.connect(node.data_dir / FILE)) as db:
        db.executescript(Path(__file__).with_name("stores").joinpath(f"format-{number}.sql").read_text())
    with node:
        watcher = node.connect().subscribe("+", 1)
        retained = {message.topic: message for message in (watcher.receive(), watcher.receive())}
        assert (retained["state"].payload, retained["state"].props["content_type"]) == (b"on", "text/plain")
        assert retained["status"].payload == b"gone"

        sender = node.connect("sender", durable=True)
        sender.send(wire.publish(V5, "news/3", "queued", 2, 99, dup=True))
        sender.settle(1, 2)
        assert sender.publish("locked/door", "open", 1).reason == 0x87

        reader = node.connect("reader", durable=True, user="ann", password="secret")
        assert reader.expect(Kind.PUBREL).packet_id == 1
        first, second = reader.receive(), reader.receive()
        assert (first.payload, first.packet_id, first.dup) == (b"in flight", 2, True)
        assert (second.payload, second.qos, second.props["subscription_ids"]) == (b"queued", 2, [7])
        assert reader.drain() == []

        banned = node.dial()
        banned.send_connect("pest")
        assert banned.expect(Kind.CONNACK).reason == 0x8A
        assert node.cli_json("config", "show")["zone.external.publish_limit"] == "500,1s"
        assert node.actors(kind="limiter", rule="producer_byte_rate=1048576 of user 'ann'")
        assert "damaged" not in node.log
