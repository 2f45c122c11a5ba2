"""The CPU that a node uses, by the kernel's count, while a flood is held to request_percentage=10."""

import time

from tests.benchmarks import floods
from tests.benchmarks.harness import Bench, cpu_seconds
from tests.benchmarks.noisy_neighbour import SETTINGS, held_flood

QUOTA, LEAST, MOST = {"request_percentage": 10}, 7, 15
ACKNOWLEDGED = {
    "pipelined QoS 1": {"publishers": 20, "subscribers": 20, "qos": 1, "window": 16},
    "fan-out QoS 1": {"publishers": 2, "subscribers": 200, "qos": 1, "window": 4, "fan_out": 1},
    "one at a time": {"publishers": 4, "subscribers": 4, "qos": 1, "window": 1},
}


def judge(bench, name, node, work):
    before, began = cpu_seconds(node), time.monotonic()
    work()
    percent = 100 * (cpu_seconds(node) - before) / (time.monotonic() - began)
    bound = {"least": LEAST} if percent < QUOTA["request_percentage"] else {"most": MOST}
    bench.judge(name, [], percent, unit="%", **bound)


def main():
    with Bench(__doc__, rounds=0, seconds=4.0) as bench:
        seconds = bench.options.seconds
        bench.heading("request_percentage=10", "of one CPU")
        for name, flood in floods.FLOODS.items():
            with bench.node(SETTINGS) as node, held_flood(node, flood, QUOTA):
                judge(bench, name, node, lambda: time.sleep(seconds))
        for name, shape in ACKNOWLEDGED.items():  # Here the subscribers are in the group too.
            with bench.node() as node, bench.load(node, **shape) as load:
                node.api("quotas", "PUT", {"default_user": True, **QUOTA})
                load.do("connect")
                load.do("subscribe")
                for _ in range(30):
                    if not node.times_throttled():
                        load.do("publish 2")
                judge(bench, name, node, lambda: load.do(f"publish {seconds}"))


if __name__ == "__main__":
    main()
