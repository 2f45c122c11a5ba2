"""Messages a second into durable sessions: beside clean sessions, and beside a flood that fills the loop."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from tests.benchmarks.harness import TRAFFIC, Bench

LEAST = 0.25
LEAST_BUSY = 0.7
"""Of a CPU, for the flood alone. The generator shares the machine, so it may not reach 1."""


@contextlib.contextmanager
def warm(bench, node, traffic, durable):
    with bench.load(node, **TRAFFIC[traffic], durable=durable) as load:
        for command in ("connect", "subscribe", "publish 0.2"):
            load.do(command)
        yield load


def rate(load, seconds):
    began = time.monotonic()
    return load.do(f"publish {seconds}") / (time.monotonic() - began)


def loop_share(node, load, seconds):
    process = psutil.Process(node.pid)
    process.cpu_percent()
    rate(load, seconds)
    return process.cpu_percent() / 100


def main():
    with Bench(__doc__, rounds=5, seconds=2.0) as bench, ThreadPoolExecutor() as pool:
        seconds, against_clean, against_flood, busy = bench.options.seconds, [], [], []
        with (
            bench.node() as node,
            warm(bench, node, "pipelined QoS 1", durable=0) as clean,
            warm(bench, node, "pipelined QoS 1", durable=1) as durable,
            warm(bench, node, "pipelined QoS 0", durable=0) as flood,
        ):
            for _ in range(bench.options.rounds):
                usual, alone = round(rate(clean, seconds)), round(rate(durable, seconds))
                against_clean.append((usual, alone))
                busy.append(loop_share(node, flood, seconds / 2))
                flooding = pool.submit(rate, flood, seconds + 0.5)
                time.sleep(0.2)
                against_flood.append((alone, round(rate(durable, seconds))))
                flooding.result()
        bench.heading("Pipelined QoS 1, a second", "without", "with", "ratio")
        bench.judge_pairs("durable sessions", against_clean, least=LEAST)
        bench.judge_pairs("durable, and a QoS 0 flood", against_flood, least=LEAST)
        bench.judge("the flood's use of the loop", [], max(busy), least=LEAST_BUSY)


if __name__ == "__main__":
    main()
