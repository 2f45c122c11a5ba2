"""A thousand users log in at once, each needing an argon2 check of its own, beside a connected client."""

import statistics
import time

import psutil

from broker.access.doorman import THREADS
from broker.access.passwords import hash_password
from tests.benchmarks.harness import Bench
from tests.support.wire import Kind

USERS = 1000
MOST_MIB = 30 + 25 * THREADS
MOST_STALL_MS = 250


def round_trip(client):
    began = time.perf_counter()
    client.publish("ping", b"", 1)
    client.receive()
    return (time.perf_counter() - began) * 1000


def main():
    with Bench(__doc__, rounds=0, seconds=0) as bench, bench.node() as node:
        stored = hash_password(b"secret")
        node.api("users", "POST", {"text": "\n".join(f"u{n}:{stored}" for n in range(USERS))})
        process, bystander = psutil.Process(node.pid), node.connect().subscribe("ping", 1)
        quiet = [round_trip(bystander) for _ in range(500)]
        before = peak = process.memory_info().rss
        waiting, busy, began = [node.dial() for _ in range(USERS)], [], time.monotonic()
        for number, client in enumerate(waiting):
            client.send_connect(user=f"u{number}", password="secret")
        while waiting:
            busy.append(round_trip(bystander))
            peak = max(peak, process.memory_info().rss)
            while waiting and waiting[0].read(0.002):
                assert waiting.pop(0).expect(Kind.CONNACK).reason == 0
        print(f"{USERS} logins took {time.monotonic() - began:.1f} s on {THREADS} thread(s)")
        bench.heading("", "before", "during", "")
        medians = [statistics.median(each) for each in (quiet, busy)]
        bench.judge("round trip in ms, median", medians, medians[1], most=10, unit="")
        bench.judge(
            "round trip in ms, longest", [max(quiet), max(busy)], max(busy), most=MOST_STALL_MS, unit=""
        )
        mib = [before / 2**20, peak / 2**20]
        bench.judge("memory in MiB", mib, mib[1] - mib[0], most=MOST_MIB, unit="")


if __name__ == "__main__":
    main()
