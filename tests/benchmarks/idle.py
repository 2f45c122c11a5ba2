"""The CPU that a node uses while nothing happens, empty and with 5,000 silent clients."""

import time

from tests.benchmarks.harness import Bench, cpu_seconds

MOST_PERCENT = 1
CLIENTS = 5000


def judge(bench, label, node):
    cpu, clock = cpu_seconds(node), time.monotonic()
    time.sleep(bench.options.seconds)
    percent = 100 * (cpu_seconds(node) - cpu) / (time.monotonic() - clock)
    bench.judge(label, [], percent, most=MOST_PERCENT, unit="%")


def main():
    with Bench(__doc__, rounds=None, seconds=10.0) as bench:
        bench.heading("Idle", "of one CPU")
        with (
            bench.node({"zone.external.publish_limit": "10,1s"}) as node,
            bench.load(node, publishers=CLIENTS // 2, subscribers=CLIENTS // 2, qos=1) as load,
        ):
            judge(bench, "no clients", node)
            for command in ("connect", "subscribe", "publish 0"):
                load.do(command)
            judge(bench, f"{CLIENTS:,} limited clients", node)


if __name__ == "__main__":
    main()
