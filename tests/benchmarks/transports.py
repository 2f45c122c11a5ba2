"""The cost of TLS and WebSocket beside plain TCP, and a connected client's wait in a storm of handshakes."""

import argparse
import contextlib
import socket
import ssl
import statistics
import time
from collections import defaultdict
from pathlib import Path

import trustme

from tests.benchmarks.harness import TRAFFIC, Bench
from tests.benchmarks.speed import arrival
from tests.support.transports import AUTHORITY, KINDS, Via, listeners

MOST = 3
"""A message over any transport, against plain TCP."""
STORM = 1000
MOST_WAIT = 5
"""Percent of the storm's time. A client that stood in line behind it would wait for nearly all."""


def storm(bench):
    """The milliseconds that the node takes over a storm, and over each round trip of a client meanwhile.

    They are on the node's CPU clock: on the wall clock, the longest would be a wait for a processor.
    """
    outgoing = ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        AUTHORITY.context().wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname="127.0.0.1").do_handshake()
    hello, files = outgoing.read(), AUTHORITY.issue(key_type=trustme.KeyType.RSA)
    with bench.node(listeners("stormed", ["ssl"], backlog=STORM, **files)) as node:
        via, inside, waits = Via(node, "ssl"), node.connect(), []
        crowd = [via.bare("stormed").socket for _ in range(STORM)]
        clock = ~node.pid << 3 | 2
        started = time.clock_gettime(clock)
        for each in crowd:
            each.sendall(hello)
            each.setblocking(False)
        while crowd:
            before = time.clock_gettime(clock)
            inside.publish("calm", "x", 1)
            waits.append(1000 * (time.clock_gettime(clock) - before))
            with contextlib.suppress(BlockingIOError):
                while crowd and crowd[-1].recv(1, socket.MSG_PEEK):
                    crowd.pop()
        return 1000 * (time.clock_gettime(clock) - started), waits


def main():
    with Bench(__doc__) as bench:
        source = Path(__file__).with_name("loadgen_layers.c")
        wraps = ["-U_FORTIFY_SOURCE", "-Wl,--wrap=connect,--wrap=send,--wrap=recv", source, "-lssl"]
        programs = {"tcp": bench.compile("tcp")}
        for kind, tls, websocket in (("ssl", 1, 0), ("ws", 0, 1), ("wss", 1, 1)):
            programs[kind] = bench.compile(kind, f"-DWITH_TLS={tls}", f"-DWITH_WEBSOCKET={websocket}", *wraps)
        figures = defaultdict(list)
        for _ in range(bench.options.rounds):
            with contextlib.ExitStack() as stack:
                brokers = []
                for kind in KINDS:
                    node = stack.enter_context(bench.node(listeners("timed", [kind])))
                    port = node.address_of("timed", kind)[1]
                    brokers.append(argparse.Namespace(pid=node.pid, port=port, loadgen=programs[kind]))
                connect, kib = zip(*(arrival(bench, each, 1000) for each in brokers), strict=True)
                figures["connect and subscribe"].append(connect)
                figures["KiB for an idle subscriber"].append(kib)
                for name, shape in TRAFFIC.items():
                    figures[name].append(bench.message_costs(brokers, shape))
        medians = {
            name: [statistics.median(column) for column in zip(*rounds, strict=True)]
            for name, rounds in figures.items()
        }
        bench.heading("CPU microseconds", *KINDS, "worst")
        for name in TRAFFIC:
            bench.judge(name, medians[name], max(medians[name]) / medians[name][0], most=MOST)
        for name in ("connect and subscribe", "KiB for an idle subscriber"):
            bench.heading(name, *(f"{each:.1f}" for each in medians[name]))
        took, waits = storm(bench)
        bench.heading("CPU milliseconds", "storm", "median wait", "longest", "share")
        label = f"{STORM} RSA handshakes at once"
        row = [took, statistics.median(waits), max(waits)]
        bench.judge(label, row, 100 * max(waits) / took, most=MOST_WAIT, unit="%")


if __name__ == "__main__":
    main()
