"""What a transport expects of a layer."""

from __future__ import annotations

from typing import ClassVar


class Layer:
    """Bytes in, bytes out.

    `feed` gives up all that can be decoded. So nothing that a client waits on can lie in a layer while its
    socket is quiet, and a connection needs no other signal than the socket's.
    """

    __slots__ = ("ended", "error", "open", "replies")

    stage: ClassVar[str]
    """What a failure before `open` is counted as."""

    def __init__(self) -> None:
        self.open = False
        """Its handshake is over."""
        self.ended = False
        """Nothing more will come in: the client has said so, or `error` says what it did wrong."""
        self.error: str | None = None
        self.replies = b""
        """What it has to send of its own accord. The transport takes them after each `feed`."""

    def feed(self, data: bytes, now: float) -> bytes:
        raise NotImplementedError

    def wrap(self, data: bytes) -> bytes:
        return data

    def goodbye(self) -> bytes:
        """The last bytes to send."""
        return b""

    def fail(self, error: str) -> bytes:
        self.ended, self.error = True, error
        return b""
