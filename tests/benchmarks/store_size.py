"""Memory for a million queued messages, start-up time against the data, and the file under steady traffic."""

import statistics
import time
from contextlib import closing

from broker.mqtt.packets import Message
from broker.routing.retainer import RETAINED
from broker.store import Append, Form, Put, layout, load, records, to_record
from broker.store.batch import Batch
from broker.store.database import Database
from tests.benchmarks.harness import TRAFFIC, Bench, memory_kib, settle

MILLION = 1_000_000
PAYLOAD = bytes(256)
UNBOUNDED = {"zone.external.max_mqueue_len": "infinity", "zone.external.max_mqueue_bytes": "infinity"}
MOST_MB = 100
MOST_START_RATIO = 10
MOST_GROWTH = 1.25


def queue_a_million(bench):
    with bench.node(UNBOUNDED) as node:
        node.connect("away", durable=True).subscribe("t", 1).disconnect()
        publisher = node.connect()
        settle(node)
        before = memory_kib(node) / 1024
        for _ in range(MILLION // 5000):
            assert not any(answer.reason for answer in publisher.publish_all("t", [PAYLOAD] * 5000, 1))
        queued = memory_kib(node) / 1024
        node.restart(kill=True)
        back = node.connect("away", durable=True, receive_maximum=1)
        back.receive(ack=False)
        assert node.actors(kind="connection", client_id="away")[0]["queue"] == MILLION - 1
        bench.heading("A million queued, MB", "before", "after", "added")
        for label, after in (("as they are published", queued), ("after a crash", memory_kib(node) / 1024)):
            bench.judge(label, [before, after], after - before, most=MOST_MB, unit=" ")


def queued_singly(number):
    """The worst case: a body and a run for each message. Runs of unlike forms are not joined."""
    return Append([Message.make("t", PAYLOAD, 1)], [(1, number, 1, Form(1 + number % 2, False))])


def retained(number):
    topic = f"site/{number // 1000}/{number % 1000}"
    place = (1, number - number % 1000 + 1, number + 1)
    return Put(RETAINED, topic, (to_record(Message.make(topic, PAYLOAD, 1)), "publisher", number + 1, place))


def timed_start(node, count):
    """As a daemon, whose start returns once it is ready, however long that takes."""
    sets = [f"--set={key}={value}" for key, value in node.settings.items()]
    began = time.monotonic()
    node.cli("start", "--daemon", *sets, *node.flags, timeout=600)
    try:
        took = time.monotonic() - began
        node.connect("away", durable=True)
        (connection,) = node.cli_json("actors", "list", "--kind", "connection")
        held = node.cli_json("status")["retained"] + connection["queue"]
        assert held > count - 1000, f"only {held} of {count} were loaded"
    finally:
        node.close_clients()
        node.cli("stop", timeout=600)
    return took


def start_time(bench, record, count):
    node = bench.node(UNBOUNDED)
    with node:
        node.connect("away", durable=True).disconnect()
        node.stop()
        assert [row[2][0] for row in load(node.data_dir).take("sessions")] == [1]
        with closing(Database(node.data_dir / layout.FILE)) as database:
            for first in range(0, count, 10_000):
                batch = Batch(records.packer())
                batch.add([record(number) for number in range(first, first + 10_000)])
                database.commit(batch.encode())
    times = [timed_start(node, count) for _ in range(bench.options.rounds)]
    layout.remove(node.data_dir / layout.FILE)
    return statistics.median(times)


def steady_traffic(bench):
    with bench.node() as node, bench.load(node, **TRAFFIC["pipelined QoS 1"], durable=1) as traffic:
        traffic.do("connect")
        traffic.do("subscribe")
        sizes, delivered = [], 0
        for _ in range(10):
            delivered += traffic.do(f"publish {bench.options.seconds}")
            sizes.append(sum(path.stat().st_size for path in node.data_dir.glob("store.db*")) / 2**20)
    bench.heading("The files, MB", "first half", "second half", "ratio")
    early, late = max(sizes[:5]), max(sizes[5:])
    bench.judge(f"{delivered:,} messages", [early, late], late / early, most=MOST_GROWTH)


def main():
    with Bench(__doc__, seconds=3.0) as bench:
        queue_a_million(bench)
        bench.heading("Seconds to start", "100,000", "1,000,000", "ratio")
        for label, record in (("messages queued singly", queued_singly), ("retained messages", retained)):
            few, many = (start_time(bench, record, count) for count in (MILLION // 10, MILLION))
            bench.judge(label, [few, many], many / few, most=MOST_START_RATIO)
        steady_traffic(bench)


if __name__ == "__main__":
    main()
