"""What is left after 50,000 cycles of connect, subscribe, publish and close, each with a new client id."""

import contextlib

import psutil

from tests.benchmarks.harness import Bench, memory_kib, settle
from tests.support.waiting import wait_until

CYCLES = 50_000
MOST_MEMORY = 1.1


def footprint(node):
    actors, router = node.actors(), node.actor("router")
    return {
        "actors": len(actors),
        "buckets": sum(actor["kind"] == "limiter" for actor in actors),
        "subscriptions": router["subscriptions"],
        "trie nodes": router["trie_nodes"],
        "MQTT sockets": sum(
            each.laddr.port == node.port for each in psutil.Process(node.pid).net_connections()
        ),
    }


def main():
    with (
        Bench(__doc__, rounds=None, seconds=None) as bench,
        bench.node({"zone.external.publish_limit": "10,1s"}) as node,
        bench.load(node, qos=1) as load,
    ):
        before, memory = footprint(node), []
        for _ in range(2):
            load.do(f"churn {CYCLES // 2}")
            settle(node)
            with contextlib.suppress(AssertionError):  # The table says what stayed.
                wait_until(lambda: footprint(node) == before)
            memory.append(memory_kib(node) / 1024)
        after = footprint(node)
        bench.heading(f"{CYCLES:,} cycles", "before", "after", "change")
        for name in before:
            bench.judge(name, [before[name], after[name]], abs(after[name] - before[name]), most=0, unit=" ")
        # The first half fills the bounded caches and the allocator's pools; the second should add nothing.
        bench.judge_pairs("MiB, halfway and at the end", [memory], most=MOST_MEMORY)


if __name__ == "__main__":
    main()
