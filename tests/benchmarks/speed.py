"""CPU for each message and each connect, beside Mosquitto; and memory for each idle subscriber."""

import statistics
from collections import defaultdict

from tests.benchmarks.harness import TRAFFIC, Bench, memory_kib

# Mosquitto's CPU over ours.
FLOORS = {
    "pipelined QoS 1": 2.5,
    "pipelined QoS 0": 4,
    "fan-out QoS 1": 4,
    "one at a time": 0.6,
    "connect": 0.3,
}
MOST_KIB = 5
IDLE_SUBSCRIBERS = 5000


def arrival(bench, broker, count=IDLE_SUBSCRIBERS):
    """The CPU microseconds and the KiB that it takes to connect and subscribe a client."""
    with bench.load(broker, subscribers=count, qos=1) as load:
        before = memory_kib(broker)
        cost = load.cost("connect") + load.cost("subscribe")
        return cost, (memory_kib(broker) - before) / count


def main():
    with Bench(__doc__) as bench:
        costs, memory = defaultdict(list), []
        for _ in range(bench.options.rounds):
            with bench.node() as ours, bench.mosquitto() as theirs:
                # First, while neither has freed memory to use again.
                connect, kib = zip(arrival(bench, ours), arrival(bench, theirs), strict=True)
                costs["connect"].append(connect)
                memory.append(kib)
                for name, shape in TRAFFIC.items():
                    costs[name].append(bench.message_costs([ours, theirs], shape))
        bench.heading("CPU microseconds", "WeirMQ", "Mosquitto", "ratio")
        for name, floor in FLOORS.items():
            bench.judge_pairs(name, costs[name], least=floor)
        kib = [statistics.median(column) for column in zip(*memory, strict=True)]
        bench.judge("KiB for an idle subscriber", kib, kib[0], most=MOST_KIB, unit=" ")


if __name__ == "__main__":
    main()
