"""How long listing holds the loop, with 100,000 sessions and with a million retained messages."""

import math
import multiprocessing
import time
from contextlib import closing

from broker.cli.api import Api
from broker.mqtt.packets import Options
from broker.store import Put, layout, records
from broker.store.batch import Batch
from broker.store.database import Database
from broker.store.tables import SESSIONS, SUBSCRIPTIONS
from tests.benchmarks.harness import Bench, settle

SESSION_COUNT, RETAINED_COUNT = 100_000, 1_000_000
MOST_MILLISECONDS = 20
OF_SESSIONS = {
    "clients, the last page": ("GET", "clients", {"limit": 10_000, "page": 10}),
    "clients, by queue": ("GET", "clients", {"sort": "queue"}),
    "clients, none matching": ("GET", "clients", {"match": "nobody"}),
    "subscriptions of a topic": ("GET", "subscriptions", {"match_topic": "t/7"}),
    "a change of settings": ("PUT", "settings/zone.external.max_mqueue_len", None, {"value": "99"}),
}
OF_RETAINED = {
    "the last page": ("GET", "retained", {"limit": 10_000, "page": 100}),
    "none matching": ("GET", "retained", {"topic": "+/+/+/none"}),
}


def fill_sessions(node):
    node.stop()
    with closing(Database(node.data_dir / layout.FILE)) as database:
        batch = Batch(records.packer())
        for number in range(1, SESSION_COUNT + 1):
            session = Put(SESSIONS, f"client-{number}", (number, "external", math.inf, math.inf))
            batch.add([session, Put(SUBSCRIPTIONS, f"t/{number}", tuple(Options(1)), number)])
        database.commit(batch.encode())
    assert node.start().api("status")["sessions"] == SESSION_COUNT


def fill_retained(node, topic_of):
    client = node.connect()
    for first in range(0, RETAINED_COUNT, 10_000):
        client.send(*(client.encode(topic_of(n), "v", retain=True) for n in range(first, first + 10_000)))
    client.publish("done", "", 1)
    assert node.api("status")["retained"] == RETAINED_COUNT


def judge(bench, node, title, requests, most=MOST_MILLISECONDS):
    """The hold is the most CPU time that the node spent while one ping was out."""
    bench.heading(title, "seconds", "held, ms")
    client, clock = node.connect(), ~node.pid << 3 | 2
    for label, request in requests.items():
        settle(node)
        caller = multiprocessing.Process(target=Api(node.data_dir, None, None).request, args=request)
        caller.start()
        began, longest = time.monotonic(), 0.0
        while caller.is_alive():
            sent, cpu = time.monotonic(), time.clock_gettime(clock)
            client.ping()
            longest = max(longest, min(time.monotonic() - sent, time.clock_gettime(clock) - cpu))
            time.sleep(0.001)
        assert caller.exitcode == 0
        bench.judge(label, [time.monotonic() - began], 1000 * longest, most=most, unit=" ")


def main():
    with Bench(__doc__, rounds=None, seconds=None) as bench:
        with bench.node() as node:
            fill_sessions(node)
            judge(bench, node, f"{SESSION_COUNT:,} sessions", OF_SESSIONS)
        shapes = {"in a tree": lambda n: f"site/{n // 1000}/{n % 1000}", "at one level": "site/{}".format}
        for shape, topic_of in shapes.items():
            with bench.node({"store.mode": "memory"}) as node:
                fill_retained(node, topic_of)
                # A walk copies each level that it enters, in one piece.
                most = MOST_MILLISECONDS * (2 if shape == "at one level" else 1)
                judge(bench, node, f"A million retained, {shape}", OF_RETAINED, most)


if __name__ == "__main__":
    main()
