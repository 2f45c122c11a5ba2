"""What is left after each 50,000 cycles of connect, subscribe, publish and close, all with new names."""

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
        for done in range(CYCLES, 3 * CYCLES + 1, CYCLES):
            load.do(f"churn {CYCLES}")
            settle(node)
            with contextlib.suppress(AssertionError):  # The table says what stayed.
                wait_until(lambda: footprint(node) == before)
            memory.append(memory_kib(node) / 1024)
            bench.heading(f"{done:,} cycles", "at first", "now", "change")
            for name, now in footprint(node).items():
                bench.judge(name, [before[name], now], abs(now - before[name]), most=0, unit=" ")
        # The first two stretches fill the bounded route cache. The third should add nothing.
        bench.heading("Cycles", f"{2 * CYCLES:,}", f"{3 * CYCLES:,}", "ratio")
        bench.judge_pairs("MiB of memory", [memory[1:]], most=MOST_MEMORY)


if __name__ == "__main__":
    main()
