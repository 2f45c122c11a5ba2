"""CPU for each message and each subscribe, with 1,500 clients and with 15,000, all of them active."""

from tests.benchmarks.harness import Bench

FEW, MANY = 1_500, 15_000
MOST = 1.5


def measure(bench, clients):
    half = clients // 2
    with bench.node() as node, bench.load(node, publishers=half, subscribers=half, qos=1) as load:
        load.do("connect")
        subscribe = load.cost("subscribe")
        load.do("publish 0")  # A topic's first message costs more, and weighs more among many clients.
        return subscribe, load.cost(f"publish {bench.options.seconds}")


def main():
    with Bench(__doc__, seconds=2.0) as bench:
        rounds = [(measure(bench, FEW), measure(bench, MANY)) for _ in range(bench.options.rounds)]
        bench.heading("CPU microseconds", f"{FEW:,}", f"{MANY:,}", "ratio")
        for index, name in enumerate(["subscribe", "message"]):
            bench.judge_pairs(name, [(few[index], many[index]) for few, many in rounds], most=MOST)


if __name__ == "__main__":
    main()
