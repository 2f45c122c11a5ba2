"""Clients that keep their side of a session through every crash, as the specification asks."""

import contextlib
from collections import defaultdict

from tests.support import wire
from tests.support.client import Client
from tests.support.wire import V5, Kind

PACKET_IDS = range(1, 13)
"""Few, so that each is used again at once."""


class Peer:
    def __init__(self, name, version, **options):
        self.name, self.version, self.options = name, version, options
        self.client = None
        self.known = self.accepted = False
        self.faults = []

    def dial(self, node):
        self.client, self.accepted = Client(node.address, self.version), False
        self.client.send_connect(self.name, durable=True, **self.options)

    def hang_up(self):
        if self.client is not None:
            self.client.close()
            self.client = None

    def send(self, *packets):
        with contextlib.suppress(ConnectionError):
            self.client.send(*packets)

    def pump(self):
        """Act on what one read brings, in the order that it came."""
        self.client.inbox = arrived = _InOrder()
        self.client.read(0)
        for packet in arrived.packets:
            if packet.kind == Kind.CONNACK:
                self._connack(packet)
            elif packet.kind == Kind.DISCONNECT:
                self.faults.append(f"{self.name} was disconnected with {packet.reason:#x}")
            else:
                self.handle(packet)
        if self.accepted:
            self.go_on()

    def _connack(self, packet):
        assert packet.reason == 0, f"{self.name} was refused with {packet.reason:#x}"
        if self.known and not packet.session_present:
            self.faults.append(f"{self.name} lost its session")
        self.known = self.accepted = True
        self.resume()

    def resume(self):
        pass

    def go_on(self):
        pass


class _InOrder:
    """Stands in for a client's inbox, which would sort the packets by kind."""

    def __init__(self):
        self.packets = []

    def __getitem__(self, _):
        return self.packets


class Publisher(Peer):
    """It publishes 0, 1, 2... to its own topic for as long as it is `busy`."""

    def __init__(self, name, version, qos, retain, random):
        super().__init__(name, version)
        self.topic, self.qos, self.retain, self.random = f"crash/{name}", qos, retain, random
        self.busy = True
        self.sent = 0
        self.acknowledged = []
        self.open = {}
        """Numbers by packet id, in the order sent. None stands for one that awaits its PUBCOMP."""

    def _packet(self, packet_id, dup=False):
        number = self.open[packet_id]
        if number is None:
            return wire.ack(Kind.PUBREL, packet_id)
        payload = str(number).ljust(5000 if number % 97 == 0 else 20)
        return wire.publish(
            self.version, self.topic, payload, self.qos, packet_id, retain=self.retain, dup=dup
        )

    def resume(self):
        self.send(*(self._packet(packet_id, dup=True) for packet_id in self.open))

    def go_on(self):
        free = [packet_id for packet_id in PACKET_IDS if packet_id not in self.open]
        if self.busy and free:
            chosen = self.random.sample(free, self.random.randint(1, len(free)))
            self.open |= {packet_id: number for number, packet_id in enumerate(chosen, self.sent)}
            self.sent += len(chosen)
            self.send(*map(self._packet, chosen))

    def handle(self, packet):
        number = self.open.pop(packet.packet_id)
        if packet.kind == Kind.PUBCOMP:
            return
        assert packet.reason < 0x80, f"{self.name} had a message refused with {packet.reason:#x}"
        self.acknowledged.append(number)
        if packet.kind == Kind.PUBREC:
            self.open[packet.packet_id] = None
            self.send(self._packet(packet.packet_id))


class Subscriber(Peer):
    """At QoS 2 it takes a message on its first PUBLISH, and remembers the packet id until PUBREL."""

    def __init__(self, name, version, receive_maximum=None):
        super().__init__(name, version, **({"receive_maximum": receive_maximum} if version == V5 else {}))
        self.received = defaultdict(list)
        self.unreleased = set()
        self.answers = []

    def handle(self, packet):
        if packet.kind == Kind.PUBREL:
            self.unreleased.discard(packet.packet_id)
            self.answers.append(wire.ack(Kind.PUBCOMP, packet.packet_id))
            return
        if packet.qos < 2 or packet.packet_id not in self.unreleased:
            self.received[packet.topic].append(int(packet.payload))
        if packet.qos == 2:
            self.unreleased.add(packet.packet_id)
        self.answers.append(wire.ack(Kind.PUBREC if packet.qos == 2 else Kind.PUBACK, packet.packet_id))

    def go_on(self):
        answers, self.answers = self.answers, []
        self.send(*answers)
