"""A blocking MQTT 3.1, 3.1.1 and 5.0 client that does only what a test tells it to."""

import itertools
import select
import socket
import struct
import time
import uuid
from collections import defaultdict, deque

from tests.support import wire
from tests.support.waiting import PATIENCE
from tests.support.wire import V5, Kind


def unique(prefix="t"):
    """A topic level or client id that no other test uses. It fits MQTT 3.1's 23 characters."""
    return f"{prefix}{uuid.uuid4().hex[:12]}"


class ClosedError(ConnectionError):
    """The broker closed the connection while a packet was expected."""


class Client:
    """Packets are filed by kind as they are read, so a test may wait for each kind in its own order."""

    def __init__(self, address, version=V5, *, receive_buffer=None):
        self.version = version
        self.client_id = self.connack = None
        self.socket = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
        if receive_buffer:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
            # Loopback's segments are larger than such a buffer, and TCP would wait 200 ms for each.
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(address)
        self.inbox = defaultdict(deque)
        self.ended = False
        self._buffer = bytearray()
        self._ids = itertools.cycle(range(1, 65536))

    def send(self, *packets):
        self.socket.sendall(b"".join(packets))

    def read(self, timeout=PATIENCE):
        """File what one read brings. False if nothing came in time."""
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        if self.ended or not poller.poll(max(timeout, 0) * 1000):
            return False
        try:
            data = self.socket.recv(1 << 20)
        except BlockingIOError:  # Only part of a TLS record has come, or a frame with no MQTT in it.
            return True
        except ConnectionResetError:
            data = b""
        self.ended = not data
        self._buffer += data
        now = time.monotonic()
        while packet := wire.take_packet(self.version, self._buffer):
            packet.arrived = now
            self.inbox[packet.kind].append(packet)
        return True

    def expect(self, kind, timeout=PATIENCE):
        """The next packet of this kind."""
        deadline = time.monotonic() + timeout
        while not self.inbox[kind]:
            if self.ended:
                raise ClosedError(f"closed before a {kind.name}: {list(self.inbox[Kind.DISCONNECT])}")
            assert self.read(deadline - time.monotonic()), f"no {kind.name} in {timeout:g} s"
        return self.inbox[kind].popleft()

    def take(self, kind):
        """The packets of this kind that have been read and not yet expected."""
        return list(self.inbox.pop(kind, ()))

    def wait_closed(self, timeout=PATIENCE):
        """Wait for the broker to close. The reason code of its DISCONNECT, or None if it sent none."""
        deadline = time.monotonic() + timeout
        while not self.ended:
            assert self.read(deadline - time.monotonic()), f"still open after {timeout:g} s"
        goodbyes = self.inbox[Kind.DISCONNECT]
        return goodbyes[0].reason if goodbyes else None

    def send_connect(self, client_id=None, *, durable=False, **options):
        """`durable` asks, in any version, to resume the session and to keep it afterwards."""
        self.client_id = unique("c") if client_id is None else client_id
        if durable:
            options = {"clean": False, "session_expiry": 3600} | options
        self.send(wire.connect(self.version, self.client_id, **options))

    def connect(self, client_id=None, **options):
        """Send CONNECT and return the CONNACK, whatever it says."""
        self.send_connect(client_id, **options)
        self.connack = self.expect(Kind.CONNACK)
        return self.connack

    def try_subscribe(self, *filters, **props):
        """Subscribe to (filter, options) pairs and return the reason codes."""
        packet_id = next(self._ids)
        self.send(wire.subscribe(self.version, packet_id, filters, **props))
        return self._answer(Kind.SUBACK, packet_id).reasons

    def subscribe(self, topic_filter, options=0, **props):
        assert self.try_subscribe((topic_filter, options), **props) == [options & 3]
        return self

    def unsubscribe(self, *filters):
        packet_id = next(self._ids)
        self.send(wire.unsubscribe(self.version, packet_id, filters))
        return self._answer(Kind.UNSUBACK, packet_id).reasons

    def encode(self, topic, payload=b"", qos=0, **options):
        """A PUBLISH with the next packet id, for `send`."""
        return wire.publish(self.version, topic, payload, qos, next(self._ids), **options)

    def publish(self, topic, payload=b"", qos=0, **options):
        """Publish and finish the exchange. The PUBACK or PUBREC, or None at QoS 0."""
        self.send(self.encode(topic, payload, qos, **options))
        return self.settle(1, qos)[0] if qos else None

    def publish_all(self, topic, payloads, qos=0, **options):
        """Publish in one write and finish every exchange. The PUBACKs or PUBRECs."""
        packets = [self.encode(topic, payload, qos, **options) for payload in payloads]
        self.send(*packets)
        return self.settle(len(packets), qos) if qos else []

    def settle(self, count, qos):
        """Finish the exchanges of `count` messages already sent."""
        answers = [self.expect(Kind.PUBACK if qos == 1 else Kind.PUBREC) for _ in range(count)]
        releases = [each.packet_id for each in answers if qos == 2 and each.reason < 0x80]
        self.send(*(wire.ack(Kind.PUBREL, packet_id) for packet_id in releases))
        for packet_id in releases:
            self._answer(Kind.PUBCOMP, packet_id)
        return answers

    def receive(self, *, ack=True, timeout=PATIENCE):
        """The next PUBLISH, with its exchange finished unless `ack` is false."""
        message = self.expect(Kind.PUBLISH, timeout)
        if ack:
            self.acknowledge(message)
        return message

    def acknowledge(self, message):
        if message.qos == 1:
            self.send(wire.ack(Kind.PUBACK, message.packet_id))
        elif message.qos == 2:
            self.send(wire.ack(Kind.PUBREC, message.packet_id))
            self._answer(Kind.PUBREL, message.packet_id)
            self.send(wire.ack(Kind.PUBCOMP, message.packet_id))

    def payloads(self, count):
        return [self.receive().payload for _ in range(count)]

    def drain(self):
        """Every message routed to this client so far, proved complete by a marker that follows them."""
        marker = unique("marker/")
        self.subscribe(marker, 1).publish(marker, b"", 1)
        messages = []
        while (message := self.receive()).topic != marker:
            messages.append(message)
        self.unsubscribe(marker)
        return messages

    def ping(self):
        self.send(wire.PINGREQ)
        return self.expect(Kind.PINGRESP)

    def disconnect(self, reason=0, **props):
        """Say DISCONNECT and wait until the broker has acted on it."""
        self.send(wire.disconnect(reason, **props))
        self.wait_closed()
        self.close()

    def drop(self):
        """Leave without DISCONNECT, and wait until the broker has noticed."""
        self.socket.shutdown(socket.SHUT_WR)
        self.wait_closed()
        self.close()

    def reset(self):
        """Vanish with a TCP reset."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def close(self):
        self.socket.close()

    def _answer(self, kind, packet_id):
        answer = self.expect(kind)
        assert answer.packet_id == packet_id, f"expected packet id {packet_id} in {answer}"
        return answer


def numbers(count, start=0):
    """Payloads that show loss, doubles and order."""
    return [b"%d" % number for number in range(start, start + count)]
