"""A quiet client's p99 latency: alone, beside a flood, and beside that flood under a quota."""

import contextlib
import random
import statistics
import time

from tests.benchmarks import floods
from tests.benchmarks.harness import Bench
from tests.support import wire
from tests.support.waiting import wait_until
from tests.support.wire import V311

MOST = 2
SETTINGS = {"quota.principal": "claimed"}
QUOTAS = {
    "large payloads": {"producer_byte_rate": "1MB"},
    "tiny packets": {"message_rate": 1000},
    "wide fan-out": {"request_percentage": 1},
    "subscribe churn": {"request_percentage": 1},
}


def latencies(node, seconds):
    """Microseconds from a PUBLISH to its delivery back. The gaps are random, to keep step with nothing."""
    client = node.connect(version=V311, user="quiet").subscribe("quiet")
    packet, gaps, found = wire.publish(V311, "quiet", bytes(100)), random.Random(1), []
    end = time.monotonic() + seconds
    while (began := time.monotonic()) < end:
        client.socket.sendall(packet)
        missing = len(packet)
        while missing:
            data = client.socket.recv(missing)
            assert data, "the node closed the quiet client's connection"
            missing -= len(data)
        found.append((time.monotonic() - began) * 1e6)
        time.sleep(gaps.uniform(0.0005, 0.0025))
    client.disconnect()
    return found


def p99(node, seconds):
    return statistics.quantiles(latencies(node, seconds), n=100, method="inclusive")[-1]


@contextlib.contextmanager
def held_flood(node, flood, quotas):
    """The flood under these quotas, once its first burst has been used and delivered."""
    node.api("quotas", "PUT", {"user": floods.USER, **quotas})
    with floods.running(flood, node):
        wait_until(node.times_throttled, "the first burst to end", timeout=120)
        time.sleep(2)
        yield


def beside_held_flood(bench, flood, quotas):
    """The p99 alone and beside it. Two nodes take turns, so that the machine's speed is alike for both."""
    seconds = bench.options.seconds
    with bench.node(SETTINGS) as calm, bench.node(SETTINGS) as node, held_flood(node, flood, quotas):
        pairs = [(p99(calm, seconds), p99(node, seconds)) for _ in range(bench.options.rounds)]
    return [round(statistics.median(each)) for each in zip(*pairs, strict=True)]


def main():
    with Bench(__doc__, rounds=3, seconds=2.0) as bench:
        for name, quotas in QUOTAS.items():
            print(f"{name}: {' '.join(f'{kind}={value}' for kind, value in quotas.items())}")
        print("10% CPU is request_percentage=10 in place of those, for comparison")
        bench.heading("p99, microseconds", "alone", "no quota", "10% CPU", "quota", "over alone")
        for name, flood in floods.FLOODS.items():
            with bench.node(SETTINGS) as node, floods.running(flood, node):
                unlimited = round(p99(node, bench.options.seconds))
            _, generous = beside_held_flood(bench, flood, {"request_percentage": 10})
            alone, held = beside_held_flood(bench, flood, QUOTAS[name])
            bench.judge(name, [alone, unlimited, generous, held], held / alone, most=MOST)


if __name__ == "__main__":
    main()
