"""No packet that commits the broker leaves before its state is on disk."""

import contextlib
import re

import pytest

from tests.faults import disk
from tests.support import wire
from tests.support.client import unique
from tests.support.node import WEIRMQ
from tests.support.wire import Kind, Will

SETTINGS = {}


@contextlib.contextmanager
def withheld(node, client, kind):
    """What the block asks for is answered with `kind`, but only once the writer runs again."""
    witness, topic = node.connect(), unique()
    witness.subscribe(topic, 1)
    with disk.paused(node):
        yield
        for _ in range(5):  # Each round trip gives every actor its turns, and none of them needs the disk.
            witness.publish(topic, "x", 1)
            witness.receive()
        client.read(0)
        assert not client.inbox[kind], f"{kind.name} left before the commit"
    assert client.expect(kind).reason == 0


@pytest.mark.parametrize(("qos", "kind"), [(1, Kind.PUBACK), (2, Kind.PUBREC)])
@pytest.mark.parametrize("why", ["retained", "online", "offline", "shared"])
def test_the_ack_of_a_kept_message_waits(tuned_node, version, qos, kind, why):
    topic, publisher = unique(), tuned_node.connect(version=version)
    if why != "retained":
        subscriber = tuned_node.connect(durable=True).subscribe(
            f"$share/g/{topic}" if why == "shared" else topic, 1
        )
        if why == "offline":
            subscriber.disconnect()
    with withheld(tuned_node, publisher, kind):
        publisher.send(publisher.encode(topic, "x", qos, retain=why == "retained"))


@pytest.mark.parametrize("options", [{"durable": True}, {"will": Will("w")}], ids=["durable", "will"])
def test_connack_waits(tuned_node, version, options):
    client = tuned_node.dial(version)
    with withheld(tuned_node, client, Kind.CONNACK):
        client.send_connect(**options)


def test_the_connack_of_a_clean_start_waits_for_the_old_session_to_be_gone(tuned_node, version):
    old = tuned_node.connect(version=version, durable=True)
    old.disconnect()
    client = tuned_node.dial(version)
    with withheld(tuned_node, client, Kind.CONNACK):
        client.send_connect(old.client_id)


def test_suback_and_unsuback_of_a_durable_session_wait(tuned_node, version):
    client, topic = tuned_node.connect(version=version, durable=True), unique()
    with withheld(tuned_node, client, Kind.SUBACK):
        client.send(wire.subscribe(version, 1, [(topic, 1)]))
    with withheld(tuned_node, client, Kind.UNSUBACK):
        client.send(wire.unsubscribe(version, 2, [topic]))


def test_pubrec_and_pubcomp_to_a_durable_publisher_wait(tuned_node, version):
    client = tuned_node.connect(version=version, durable=True)
    with withheld(tuned_node, client, Kind.PUBREC):
        client.send(wire.publish(version, unique(), "x", 2, 1))
    with withheld(tuned_node, client, Kind.PUBCOMP):
        client.send(wire.ack(Kind.PUBREL, 1))


def test_a_qos_2_publish_and_its_pubrel_to_a_durable_subscriber_wait(tuned_node, version):
    topic, publisher = unique(), tuned_node.connect()
    client = tuned_node.connect(version=version, durable=True).subscribe(topic, 2)
    with withheld(tuned_node, client, Kind.PUBLISH):
        publisher.send(publisher.encode(topic, "x", 2))
    with withheld(tuned_node, client, Kind.PUBREL):
        client.send(wire.ack(Kind.PUBREC, 1))


def test_traffic_that_touches_nothing_durable_never_waits(tuned_node, version):
    topic, waiting = unique(), tuned_node.connect()
    durable = tuned_node.connect(durable=True).subscribe(f"{topic}/live")
    with disk.paused(tuned_node):
        waiting.send(waiting.encode(unique(), "x", 1, retain=True))
        client = tuned_node.connect(version=version).subscribe(topic, 2)
        for qos in (0, 1, 2):
            client.publish(topic, "x", qos)
            assert client.receive().qos == qos
        client.publish(f"{topic}/live", "x")
        assert durable.receive().payload == b"x"
        client.unsubscribe(topic)
        waiting.ping()
        assert disk.is_ready(tuned_node), "it was the stall's time limit that let them through"


def acks_ahead_of_the_disk(trace, count):
    """The packet ids whose PUBACK was sent before a sync that followed the write of their message."""
    written, syncing, synced, acknowledged, early = set(), {}, set(), set(), []
    for line in trace.splitlines():
        pid, call = line.split(maxsplit=1)
        data = re.sub(rb"\\x(..)", lambda match: bytes.fromhex(match[1].decode()), call.encode())
        if call.startswith("pwrite") and b"store.db-wal>" in data:
            written |= {int(number) for number in re.findall(rb"<payload (\d+)>", data)}
        elif re.match(r"f(data)?sync", call) and b"store.db-wal>" in data:
            syncing[pid] = set(written)
        elif call.startswith("send") and (puback := re.search(rb'"\x40\x02(..)"', data, re.DOTALL)):
            packet_id = int.from_bytes(puback[1])
            acknowledged.add(packet_id)
            if packet_id not in synced:
                early.append(packet_id)
        if re.search(r"f(data)?sync.*= 0$", call):
            synced |= syncing.pop(pid, set())
    return early if len(acknowledged) == count else None


@pytest.mark.debian
@pytest.mark.parametrize("sync", ["always", "interval"])
def test_the_system_calls_come_in_the_order_write_sync_ack(start_node, tmp_path, sync):
    trace, packet_ids = tmp_path / "trace", list(range(1, 21))
    calls = "trace=pwrite64,fsync,fdatasync,sendto,sendmsg"
    strace = ("strace", "-D", "-f", "-y", "-xx", "-s", "5000", "-e", calls, "-o", trace)
    settings = {"store.sync": sync} | ({"store.sync_interval": "1h"} if sync == "interval" else {})
    node = start_node(settings, command=(*strace, *WEIRMQ))
    node.connect(durable=True).subscribe("queued", 1).disconnect()
    publisher = node.connect(version=wire.V311)
    for packet_id in packet_ids:
        retain = packet_id % 2 == 0
        publisher.publish("retained" if retain else "queued", f"<payload {packet_id}>", 1, retain=retain)
    publisher.ping()  # strace has logged the last PUBACK by the time that it lets this answer out.
    whole_lines = trace.read_text().rpartition("\n")[0]
    # With an interval every ack is early, which shows that the check can fail.
    assert acks_ahead_of_the_disk(whole_lines, len(packet_ids)) == ([] if sync == "always" else packet_ids)
