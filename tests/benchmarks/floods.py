"""Floods from one user, each in a process of its own that ends with its parent."""

import contextlib
import multiprocessing
import select
from typing import NamedTuple

from tests.support import wire
from tests.support.client import Client
from tests.support.wire import V311

USER = "noisy"
TOPIC = "flood/data"


class Flood(NamedTuple):
    """Each of the `senders` writes `packets` over and over. The `readers` subscribe, and have no quota."""

    packets: bytes
    senders: int = 4
    readers: int = 1


def _churn():
    filters = [f"churn/{number}/+/#" for number in range(500)]
    return b"".join(
        wire.subscribe(V311, 1, [(each, 0)]) + wire.unsubscribe(V311, 2, [each]) for each in filters
    )


FLOODS = {
    "large payloads": Flood(wire.publish(V311, TOPIC, bytes(256 * 1024))),
    "tiny packets": Flood(wire.publish(V311, TOPIC, b"x") * 4000),
    "wide fan-out": Flood(wire.publish(V311, TOPIC, bytes(100)) * 500, readers=200),
    "subscribe churn": Flood(_churn(), readers=0),
}


@contextlib.contextmanager
def running(flood, node):
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_run, args=(flood, node.address, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield
        assert process.is_alive(), "the flood ended early"
    finally:
        ours.close()
        process.join()


def _run(flood, address, parent):
    def connected(user):
        client = Client(address, V311)
        assert client.connect(user=user).reason == 0
        return client

    readers = [connected("reader").subscribe(TOPIC).socket for _ in range(flood.readers)]
    senders = [connected(USER).socket for _ in range(flood.senders)]
    sockets, poller = {each.fileno(): each for each in readers + senders}, select.epoll()
    for each in sockets.values():
        each.setblocking(False)
        poller.register(each, select.EPOLLIN | (select.EPOLLOUT if each in senders else 0))
    poller.register(parent, select.EPOLLIN)
    parent.send("ready")
    packets, written, scratch = memoryview(flood.packets), dict.fromkeys(sockets, 0), bytearray(1 << 20)
    while True:
        for number, events in poller.poll():
            if number not in sockets:
                return
            with contextlib.suppress(BlockingIOError):
                if events & ~select.EPOLLOUT:
                    assert sockets[number].recv_into(scratch), "the node closed a connection"
                if events & select.EPOLLOUT:
                    written[number] += sockets[number].send(packets[written[number] :])
                    written[number] %= len(packets)
