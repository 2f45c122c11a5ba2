"""What quotas cost when all five kinds are set and none is reached."""

import sys
from collections import defaultdict

from tests.benchmarks.harness import TRAFFIC, Bench

MOST = 1.15
GROUPS = {
    "client": {"default_client": True, "producer_byte_rate": "100MB", "consumer_byte_rate": "100MB"}
    | {"message_rate": 100_000, "request_percentage": 100, "max_connections": 1},
    "user": {"default_user": True, "producer_byte_rate": "1GB", "consumer_byte_rate": "1GB"}
    | {"message_rate": 2_000_000, "request_percentage": 200, "max_connections": 10_000},
}


def main():
    with Bench(__doc__, rounds=5) as bench:
        costs = defaultdict(list)
        for _ in range(bench.options.rounds):
            with bench.node() as free, bench.node() as by_client, bench.node() as by_user:
                bound = dict(zip(GROUPS, (by_client, by_user), strict=True))
                for group, node in bound.items():
                    node.api("quotas", "PUT", GROUPS[group])
                for name, shape in TRAFFIC.items():
                    without, *others = bench.message_costs([free, *bound.values()], shape)
                    for group, cost in zip(GROUPS, others, strict=True):
                        costs[f"{name}, by {group}"].append((without, cost))
                if any(node.times_throttled() for node in bound.values()):
                    sys.exit("a quota was reached, so the figures would not show the cost of checking it")
        bench.heading("CPU microseconds", "no quotas", "quotas", "ratio")
        for name, pairs in costs.items():
            bench.judge_pairs(name, pairs, most=MOST)


if __name__ == "__main__":
    main()
