"""Certificates made for one run, and the test client over TLS and WebSocket."""

import atexit
import contextlib
import functools
import hashlib
import shutil
import socket
import ssl
import tempfile
from pathlib import Path

import trustme
from wsproto import ConnectionType, WSConnection, events

from tests.support.client import Client, unique
from tests.support.node import listener
from tests.support.wire import V5

KINDS = ("tcp", "ssl", "ws", "wss")
LAYERED = KINDS[1:]


class Authority:
    def __init__(self, ca=None):
        self.ca = ca or trustme.CA()
        self.folder = Path(tempfile.mkdtemp(prefix="weirmq-certificates-"))
        atexit.register(shutil.rmtree, self.folder, ignore_errors=True)
        self.file = self.folder / "ca.pem"
        self.ca.cert_pem.write_to_path(self.file)

    def issue(self, *names, **details):
        """The `certfile` and `keyfile` of a new certificate."""
        issued, stem = self.ca.issue_cert(*(names or ["127.0.0.1"]), **details), self.folder / unique()
        files = {"certfile": stem.with_suffix(".pem"), "keyfile": stem.with_suffix(".key")}
        files["certfile"].write_bytes(b"".join(each.bytes() for each in issued.cert_chain_pems))
        issued.private_key_pem.write_to_path(files["keyfile"])
        return files

    def context(self, identity=None):
        """For a client that trusts this authority, and has these files as its own certificate."""
        context = ssl.create_default_context(cafile=self.file)
        if identity:
            context.load_cert_chain(**identity)
        return context


AUTHORITY = Authority()
SERVER = AUTHORITY.issue()
_trusting = functools.cache(AUTHORITY.context)


def fingerprint(files):
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(files["certfile"].read_text())).hexdigest()


def listeners(name, kinds=KINDS, **options):
    """Settings for a listener of this name of each kind."""
    settings = {}
    for kind in kinds:
        settings |= listener(name, transport=kind, **(SERVER if kind in ("ssl", "wss") else {}) | options)
    return settings


class _Layer:
    """Stands in for the socket below it. `recv` raises BlockingIOError if what it read gave nothing."""

    def __init__(self, below):
        self.below = below
        self.closed = False

    def __getattr__(self, name):
        return getattr(self.below, name)

    def _wait(self):
        while True:
            with contextlib.suppress(BlockingIOError):
                return self.below.recv(1 << 20)


class TlsSocket(_Layer):
    def __init__(self, below, context, session=None):
        super().__init__(below)
        self._in, self._out = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self._in, self._out, server_hostname="127.0.0.1", session=session)
        while not self._has_shaken_hands():
            self._flush()
            self._in.write(data) if (data := self._wait()) else self._in.write_eof()

    def _has_shaken_hands(self):
        try:
            self.tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        return True  # Its last bytes leave with the first write, as a fast client's do.

    def _flush(self):
        self.below.sendall(self._out.read())

    def seal(self, data):
        self.tls.write(data)
        return self._out.read()

    def sendall(self, data):
        if data:
            self.below.sendall(self.seal(data))

    def recv(self, most):
        if not (data := self.below.recv(most)):
            return b""
        self._in.write(data)
        plain = []
        with contextlib.suppress(ssl.SSLWantReadError, ssl.SSLZeroReturnError):
            while record := self.tls.read(1 << 16):
                plain.append(record)
            self.closed = True
        if not plain:
            raise BlockingIOError
        return b"".join(plain)

    def say_goodbye(self, last=b""):
        """These bytes and close_notify in one write, with the socket left open."""
        self.tls.write(last)
        with contextlib.suppress(ssl.SSLWantReadError):
            self.tls.unwrap()
        self._flush()

    def fingerprint(self):
        return hashlib.sha256(self.tls.getpeercert(binary_form=True)).hexdigest()


class WebSocket(_Layer):
    def __init__(self, below):
        super().__init__(below)
        self.ws = WSConnection(ConnectionType.CLIENT)
        self.pongs, self.close_code = [], None
        below.sendall(self.ws.send(events.Request("127.0.0.1", "/mqtt", subprotocols=["mqtt"])))
        while not (answer := next(self.ws.events(), None)):
            if not (data := self._wait()):
                raise ConnectionResetError("closed during the WebSocket handshake")
            self.ws.receive_data(data)
        assert isinstance(answer, events.AcceptConnection), answer

    def send_events(self, *sent):
        self.below.sendall(b"".join(map(self.ws.send, sent)))

    def sendall(self, data):
        if data:
            self.send_events(events.BytesMessage(data))

    def recv(self, most):
        if not (data := self.below.recv(most)):
            return b""
        self.ws.receive_data(data)
        payloads = []
        for event in self.ws.events():
            match event:
                case events.Pong():
                    self.pongs.append(bytes(event.payload))
                case events.CloseConnection():
                    self.closed, self.close_code = True, event.code
                case _:
                    assert isinstance(event, events.BytesMessage), event
                    payloads.append(event.data)
        if not any(payloads):
            raise BlockingIOError
        return b"".join(payloads)

    def say_goodbye(self, last=b""):
        """These bytes and a close frame in one write, with the socket left open."""
        self.send_events(events.BytesMessage(last), events.CloseConnection(1000))


class Via:
    """A node whose named listeners are reached over one kind of transport. `external` stays plain TCP."""

    def __init__(self, node, kind):
        self.node, self.kind = node, kind

    def __getattr__(self, name):
        return getattr(self.node, name)

    def bare(self, listener, version=V5, receive_buffer=None):
        """A client that has begun no handshake."""
        client = Client(self.node.address_of(listener, self.kind), version, receive_buffer=receive_buffer)
        self.node._clients.append(client)
        return client

    def dial(self, version=V5, *, listener="external", receive_buffer=None, header=b"", context=None):
        if listener == "external":
            return self.node.dial(version, receive_buffer=receive_buffer)
        client = self.bare(listener, version, receive_buffer)
        client.send(header)
        if self.kind in ("ssl", "wss"):
            client.socket = TlsSocket(client.socket, context or _trusting())
        if self.kind in ("ws", "wss"):
            client.socket = WebSocket(client.socket)
        return client

    def connect(self, client_id=None, *, version=V5, **options):
        way = {
            key: options.pop(key)
            for key in ("listener", "receive_buffer", "header", "context")
            if key in options
        }
        client = self.dial(version, **way)
        assert client.connect(client_id, **options).reason == 0, client.connack
        return client


def read_to_end(sock: socket.socket):
    chunks = []
    with contextlib.suppress(ConnectionResetError):
        while chunk := sock.recv(1 << 16):
            chunks.append(chunk)
    return b"".join(chunks)
