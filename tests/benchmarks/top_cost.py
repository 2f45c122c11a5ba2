"""What an open `weirmq top` costs a node with 15,000 clients: its CPU, and how long it holds the loop."""

import multiprocessing
import time

from broker.cli.api import Api
from broker.cli.top.question import Question, ask, default_interval
from tests.benchmarks.harness import Bench, cpu_seconds, settle

CLIENTS = 15_000
INTERVAL = default_interval(CLIENTS)
MOST_PERCENT = 5
MOST_MILLISECONDS = 20
VIEWS = {
    "by cpu": Question(sort="cpu"),
    "by mailbox": Question(sort="mailbox"),
    "by throttled": Question(sort="throttled"),
    "filtered, by queue": Question(sort="queue", match="1"),
    "the tree": Question(as_tree=True),
}


def watch(data_dir, question, seconds, interval=INTERVAL):
    """The requests of `top`, without its screen."""
    api = Api(data_dir, None, None)
    for _ in range(max(1, round(seconds / interval))):
        ask(api, question, interval)
        time.sleep(interval)


def cpu_percent(node, question, seconds):
    watch(node.data_dir, question, 0)
    cpu, clock = cpu_seconds(node), time.monotonic()
    watch(node.data_dir, question, seconds)
    return 100 * (cpu_seconds(node) - cpu) / (time.monotonic() - clock)


def longest_hold(node, client, question, seconds):
    """The most CPU milliseconds that the node spent while a ping was out. Other programs cannot add to it."""
    clock = ~node.pid << 3 | 2
    watcher = multiprocessing.Process(target=watch, args=(node.data_dir, question, seconds, 0.5))
    watcher.start()
    longest = 0.0
    while watcher.is_alive():
        sent, cpu = time.monotonic(), time.clock_gettime(clock)
        client.ping()
        longest = max(longest, min(time.monotonic() - sent, time.clock_gettime(clock) - cpu))
        time.sleep(0.001)
    assert watcher.exitcode == 0
    return 1000 * longest


def main():
    with (
        Bench(__doc__, rounds=None, seconds=12.0) as bench,
        bench.node() as node,
        bench.load(node, publishers=CLIENTS // 2, subscribers=CLIENTS // 2, qos=1) as load,
    ):
        for command in ("connect", "subscribe", "publish 0"):
            load.do(command)
        settle(node)
        seconds, client = bench.options.seconds, node.connect()
        bench.heading(f"{CLIENTS:,} clients", "of one CPU")
        for name, question in VIEWS.items():
            bench.judge(name, [], cpu_percent(node, question, seconds), most=MOST_PERCENT, unit="%")
        bench.heading("The loop is held", "ms")
        for name, question in VIEWS.items():
            held = longest_hold(node, client, question, seconds / 4)
            bench.judge(name, [], held, most=MOST_MILLISECONDS, unit=" ")


if __name__ == "__main__":
    main()
