"""kill -9 at random moments under QoS 1 and 2 traffic, and check all that was acknowledged."""

import argparse
import random
import select
import sys
import tempfile
import time

from tests.faults.disk import kill_writer
from tests.faults.ledger import retained_faults, stream_faults
from tests.faults.peers import Publisher, Subscriber
from tests.support.node import Node
from tests.support.waiting import PATIENCE
from tests.support.wire import V5, V311

SETTINGS = {"zone.external.max_mqueue_len": "infinity", "zone.external.max_mqueue_bytes": "infinity"}
END = "crash/end"


class Run:
    """The seed fixes every choice. Where in the node's work a kill lands is up to the machine."""

    def __init__(self, node, seed):
        self.node, self.random = node, random.Random(seed)
        self.publishers = [
            Publisher(f"p{version}-{qos}", version, qos, version == V5, random.Random(self.random.random()))
            for version in (V311, V5)
            for qos in (1, 2)
        ]
        self.rare = Subscriber("rare", V5, receive_maximum=1000)
        self.subscribers = [Subscriber("v3", V311), Subscriber("narrow", V5, receive_maximum=40), self.rare]
        self.peers = [*self.publishers, *self.subscribers]
        self.faults = []

    def play(self, rounds, tell=lambda _: None):
        """Return the faults that were found."""
        for each in self.subscribers:
            self.node.connect(each.name, version=each.version, durable=True).subscribe(
                "crash/#", 2
            ).disconnect()
            each.known = True
        self.node.restart()
        try:
            for number in range(1, rounds + 1):
                self._round(first=number == 1)
                tell(number)
            self._finish()
        finally:
            for peer in self.peers:
                peer.hang_up()
        return self.faults + [fault for peer in self.peers for fault in peer.faults] + self._audit()

    def _round(self, first):
        pick = self.random
        # The rare one builds up a queue on disk, and is killed in the middle of reading it.
        present = [peer for peer in self.peers if peer is not self.rare or pick.random() < 0.3]
        for peer in present:
            peer.dial(self.node)
        if first:
            self._pump(present, lambda: all(each.acknowledged for each in self.publishers))
        for mishap in pick.choices(
            [None, kill_writer, lambda node: node.kill_actor("store")], [6, 1, 1], k=2
        ):
            self._pump_for(present, 0.3 * pick.random() ** 2)
            if mishap is not None:
                mishap(self.node)
        self.node.kill()
        for peer in present:
            if pick.random() < 0.5:  # Otherwise, what was on its way is lost with the node.
                peer.pump()
            peer.hang_up()
        self.node.start()
        self._check_retained()

    def _pump_for(self, peers, seconds):
        end = time.monotonic() + seconds
        self._pump(peers, lambda: time.monotonic() >= end)

    def _pump(self, peers, done):
        by_socket = {peer.client.socket: peer for peer in peers}
        heard = time.monotonic()
        while not done():
            for readable in select.select(list(by_socket), [], [], 0.002)[0]:
                peer, heard = by_socket[readable], time.monotonic()
                peer.pump()
                assert not peer.client.ended, f"{peer.name} was dropped by a running node: {peer.faults}"
            assert time.monotonic() < heard + PATIENCE, "the traffic has stopped"

    def _check_retained(self):
        client = self.node.connect().subscribe("crash/#")
        retained = {message.topic: int(message.payload) for message in client.drain()}
        client.disconnect()
        for each in self.publishers:
            if each.retain:
                self.faults += retained_faults(each.acknowledged, retained.get(each.topic))

    def _finish(self):
        for each in self.publishers:
            each.busy = False
        for peer in self.peers:
            peer.dial(self.node)
        self._pump(self.peers, lambda: all(each.accepted and not each.open for each in self.publishers))
        self.node.connect().publish(END, "0", 1)
        self._pump(self.peers, lambda: all(END in each.received for each in self.subscribers))

    def _audit(self):
        return [
            f"{subscriber.name}, from {each.name}: {fault}"
            for subscriber in self.subscribers
            for each in self.publishers
            for fault in stream_faults(each.qos, each.acknowledged, subscriber.received[each.topic])
        ]

    @property
    def acknowledged(self):
        return sum(len(each.acknowledged) for each in self.publishers)


def main():
    parser = argparse.ArgumentParser(prog="rel/faults", description=__doc__)
    parser.add_argument("--rounds", type=int, default=200, help="kills of the node")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for the node")
    options = parser.parse_args()
    flags = [f"--set={each}" for each in options.set]

    def tell(number):
        if number % 20 == 0:
            print(f"{number} kills, {run.acknowledged:,} messages acknowledged", flush=True)

    with (
        tempfile.TemporaryDirectory(prefix="weirmq-faults-") as folder,
        Node(folder, SETTINGS, flags=flags) as node,
    ):
        run = Run(node, options.seed)
        faults = run.play(options.rounds, tell)
        if "is damaged" in node.log:
            faults.append("a kill damaged the store")
    for fault in faults:
        print(fault)
    print(
        f"seed {options.seed}: {options.rounds} kills, {run.acknowledged:,} messages acknowledged, "
        f"{len(run.subscribers)} subscribers, {len(faults)} faults"
    )
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
