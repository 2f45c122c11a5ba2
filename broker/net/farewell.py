"""The actor that sees a socket out."""

from __future__ import annotations

from typing import Any

from broker.mqtt.control import sniff_version
from broker.mqtt.encoder import Encoder
from broker.mqtt.reasons import ProtocolError
from broker.net.transport import Readable, Transport, Writable
from broker.sessions.session import LARGE
from supervisors import Actor, handles

PATIENCE = 2.0


class _Overdue:
    pass


class Farewell(Actor):
    """Closing a socket that has unread bytes resets it, and the peer may lose the packet that says why.

    So this sends what is left, and reads until the peer closes. With a `refusal`, it first answers a CONNECT.
    """

    kind = "farewell"

    def __init__(self, transport: Transport, refusal: ProtocolError | None = None) -> None:
        super().__init__()
        self._transport = transport
        self._refusal = refusal
        self._heard = b""
        self._timer = self.after(PATIENCE, _Overdue())

    def on_start(self) -> None:
        self._transport.attach(self.ref)
        self._send_the_rest(None)

    @handles(Readable)
    def _readable(self, _: Readable) -> None:
        data = self._transport.read(LARGE)
        if data == b"":
            self.exit()
        elif data and self._refusal is not None:
            self._heard += data
            if version := sniff_version(self._heard):
                connack = Encoder(version).refusal(self._refusal.reason, str(self._refusal))
                self._transport.write([connack], self.system.now)
                self._refusal = None
                self._send_the_rest(None)

    @handles(Writable)
    def _send_the_rest(self, _: Writable | None) -> None:
        self._transport.flush(self.system.now)
        if self._transport.unsent is None and self._refusal is None:
            self._transport.finish_sending()

    @handles(_Overdue)
    def _overdue(self, _: _Overdue) -> None:
        self.exit()

    def on_stop(self) -> None:
        self._timer.cancel()
        self._transport.close()

    def on_failure(self, *_: Any) -> None:
        self.on_stop()
