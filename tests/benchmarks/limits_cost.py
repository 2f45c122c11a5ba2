"""What limits cost when they are set but not reached."""

import sys
from collections import defaultdict

from tests.benchmarks.harness import TRAFFIC, Bench

MOST = 1.15
LIMITS = {"zone.external.publish_limit": "100000,1s", "listener.tcp.external.rate_limit": "100MB,1s"}


def main():
    with Bench(__doc__, rounds=5) as bench:
        costs = defaultdict(list)
        for _ in range(bench.options.rounds):
            with bench.node() as free, bench.node(LIMITS) as limited:
                for name, shape in TRAFFIC.items():
                    costs[name].append(bench.message_costs([free, limited], shape))
                if limited.times_throttled():
                    sys.exit("a limit was reached, so the figures would not show the cost of checking it")
        bench.heading("CPU microseconds", "no limits", "limits", "ratio")
        for name, pairs in costs.items():
            bench.judge_pairs(name, pairs, most=MOST)


if __name__ == "__main__":
    main()
