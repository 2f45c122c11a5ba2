"""One client's socket, which never blocks."""

from __future__ import annotations

import contextlib
import select
import socket
from _socket import SocketType
from collections import deque

from broker.mqtt.reasons import ProtocolError
from broker.sessions.session import LARGE
from supervisors import Ref, Watch

MOST_PILED = 1 << 20
_HUNG_UP = select.POLLHUP | select.POLLERR | getattr(select, "POLLRDHUP", 0)


class Readable:
    pass


class Writable:
    pass


READABLE, WRITABLE = Readable(), Writable()


class Transport:
    """It sends its owner `Readable`, and `Writable` while `unsent` holds anything."""

    __slots__ = ("_owner", "_writer", "address", "broken", "piled", "reader", "sock", "stuck_since", "unsent")

    # A plain socket has none of these, and pays no slot for them.
    certified_name: str | None = None
    """The user name in the client's verified certificate, if the listener takes one from there."""
    error: ProtocolError | None = None
    """What ended the stream, if the client broke the rules of a layer."""
    awaits_close = False
    """The client will answer the close, so the socket should be seen out even after a DISCONNECT."""

    def __init__(self, sock: SocketType, address: tuple[str, int]) -> None:
        self.sock = sock
        self.address = address
        """The client's own, also behind a proxy."""
        self.unsent: deque[memoryview] | None = None
        self.piled = 0
        """Bytes written since the socket first took less than it was given."""
        self.stuck_since = 0.0
        self.broken = False
        """Nothing more can be sent. What has arrived can still be read."""
        self._writer: Watch | None = None

    def attach(self, owner: Ref) -> None:
        self._owner: Ref | None = owner
        self.reader = Watch(owner, self.sock.fileno(), READABLE)
        self.reader.start()
        self._watch_writes()

    def detach(self) -> None:
        if self._owner is not None:
            self._owner = None
            self.reader.close()
            self._watch_writes()

    def read(self, most: int) -> bytes | None:
        """None if nothing has arrived, and empty at the end of the stream."""
        try:
            return self.sock.recv(most)
        except BlockingIOError:
            return None
        except OSError:
            self._break()
            return b""

    def write(self, chunks: list[bytes], now: float, large: bool = False) -> int:
        """Send now what the socket takes, and keep the rest. Return how many bytes there were."""
        if large or self.unsent is not None or self.broken:
            return self._pile(chunks, now)
        data = b"".join(chunks)
        try:
            sent = self.sock.send(data)
        except BlockingIOError:
            sent = 0
        except OSError:
            self._break()
            return 0
        if sent < len(data):
            self.unsent, self.stuck_since = deque([memoryview(data)[sent:]]), now
            self._watch_writes()
        return len(data)

    def _pile(self, chunks: list[bytes], now: float) -> int:
        if self.broken:
            return 0
        size, was_clear = sum(map(len, chunks)), self.unsent is None
        if self.unsent is None:
            self.unsent, self.stuck_since = deque(), now
        start = 0
        for at in [at for at, chunk in enumerate(chunks) if len(chunk) >= LARGE]:
            self.unsent += (memoryview(b"".join(chunks[start:at])), memoryview(chunks[at]))
            start = at + 1
        self.unsent.append(memoryview(b"".join(chunks[start:])))
        if was_clear:
            self.flush(now)
        else:
            self.piled += size + 200
        return size

    def flush(self, now: float) -> None:
        unsent = self.unsent
        try:
            while unsent:
                sent = self.sock.send(unsent[0]) if unsent[0] else 0
                self.stuck_since = now
                if sent < len(unsent[0]):
                    unsent[0] = unsent[0][sent:]
                    break
                unsent.popleft()
        except BlockingIOError:
            pass
        except OSError:
            self._break()
        if not unsent:
            self.unsent, self.piled = None, 0
        self._watch_writes()

    def memory(self) -> int:
        return sum(map(len, self.unsent or ()))

    def finish_sending(self) -> None:
        with contextlib.suppress(OSError):
            self.sock.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self.detach()
        self.sock.close()

    def _break(self) -> None:
        self.broken, self.unsent, self.piled = True, None, 0
        self._watch_writes()

    def _watch_writes(self) -> None:
        if self.unsent is not None and self._owner is not None:
            if self._writer is None:
                self._writer = Watch(self._owner, self.sock.fileno(), WRITABLE, write=True)
                self._writer.start()
        elif self._writer is not None:
            self._writer.close()
            self._writer = None


def has_hung_up(sock: SocketType) -> bool:
    """Whether the peer has closed, or is dead by TCP's keep-alive, though bytes may wait to be read."""
    poll = select.poll()
    poll.register(sock.fileno(), _HUNG_UP)
    return bool(poll.poll(0))
