"""What an ACL of 100 rules costs, when every rule matches the topic and only the last names the client."""

import tempfile
from collections import defaultdict
from pathlib import Path

from tests.benchmarks.harness import TRAFFIC, Bench

MOST = 1.15
WHOS = ('{{user, "u{}"}}', '{{client, "c{}"}}', '{{ipaddr, "10.0.{}.0/24"}}')
TOPICS = ("load/#", "load/+/+/data", "#", "+/+/+/+")


def rules():
    denials = [f'{{deny, {WHOS[n % 3].format(n)}, pubsub, ["{TOPICS[n % 4]}"]}}.' for n in range(99)]
    return "\n".join([*denials, '{allow, {ipaddr, "127.0.0.1"}, pubsub, ["load/#"]}.'])


def main():
    with Bench(__doc__, rounds=5) as bench, tempfile.TemporaryDirectory() as folder:
        file, costs = Path(folder, "acl.conf"), defaultdict(list)
        file.write_text(rules())
        for _ in range(bench.options.rounds):
            with bench.node() as free, bench.node({"acl_file": file}) as guarded:
                for name, shape in TRAFFIC.items():
                    costs[name].append(bench.message_costs([free, guarded], shape))
                assert len(guarded.api("acl")) == 100
        bench.heading("CPU microseconds", "no ACL", "100 rules", "ratio")
        for name, pairs in costs.items():
            bench.judge_pairs(name, pairs, most=MOST)


if __name__ == "__main__":
    main()
