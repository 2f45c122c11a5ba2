"""HAProxy's PROXY protocol, versions 1 and 2: a header that says who the client is."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator

from broker.net.layers.layer import Layer

MOST_V1 = 107
MOST_V2 = 16 * 1024
_V1 = b"PROXY "
_V2 = b"\r\n\r\n\0\r\nQUIT\n"
_LOCAL, _PROXIED = 0x20, 0x21
_ADDRESS_SIZES = {0x11: 4, 0x21: 16}  # TCP over IPv4 and over IPv6
_SSL, _COMMON_NAME = 0x20, 0x22
_HAD_CERTIFICATE = 0x06  # On this connection, or in the session that it resumes.


class ProxyHeader(Layer):
    """`address` stays None for the proxy's own connections, such as its health checks."""

    __slots__ = ("_heard", "address", "common_name")

    stage = "proxy"

    def __init__(self) -> None:
        super().__init__()
        self._heard = b""
        self.address: tuple[str, int] | None = None
        self.common_name: str | None = None
        """Of a certificate that the proxy has verified."""

    def feed(self, data: bytes, now: float) -> bytes:
        if self.open:
            return data
        heard = self._heard = self._heard + data
        if not (_V1.startswith(heard[: len(_V1)]) or _V2.startswith(heard[: len(_V2)])):
            return self.fail("it sent no PROXY header, and proxy_protocol is on")
        try:
            size = self._version_1(heard) if heard.startswith(b"P") else self._version_2(heard)
        except ValueError as error:
            return self.fail(f"its PROXY header is bad: {error}")
        if not size:
            return b""
        self.open, self._heard = True, b""
        return heard[size:]

    def _version_1(self, heard: bytes) -> int:
        """The header's size, or 0 while it is incomplete."""
        line, end, _ = heard[:MOST_V1].partition(b"\r\n")
        if not end:
            if len(heard) >= MOST_V1:
                raise ValueError(f"the line is over {MOST_V1} bytes")
            return 0
        match line.split(b" "):
            case [_, b"UNKNOWN", *_]:
                pass
            case [_, b"TCP4" | b"TCP6" as family, source, target, source_port, target_port]:
                self.address = _endpoint(family, source, source_port)
                _endpoint(family, target, target_port)
            case _:
                raise ValueError("expected TCP4 or TCP6, two addresses and two ports")
        return len(line) + 2

    def _version_2(self, heard: bytes) -> int:
        if len(heard) < 16:
            return 0
        command, family, size = heard[12], heard[13], 16 + int.from_bytes(heard[14:16])
        if command not in (_LOCAL, _PROXIED):
            raise ValueError(f"0x{command:02X} is not a version and command")
        if size > MOST_V2:
            raise ValueError(f"it is over {MOST_V2} bytes")
        if len(heard) < size:
            return 0
        if command == _PROXIED and (width := _ADDRESS_SIZES.get(family)):
            body, ports = heard[16:size], 2 * width
            if len(body) < ports + 4:
                raise ValueError("its addresses are cut short")
            self.address = _text(ipaddress.ip_address(body[:width])), int.from_bytes(body[ports : ports + 2])
            ssl = dict(_fields(body[ports + 4 :])).get(_SSL, b"")
            if len(ssl) >= 5 and ssl[0] & _HAD_CERTIFICATE and not any(ssl[1:5]):
                self.common_name = dict(_fields(ssl[5:])).get(_COMMON_NAME, b"").decode() or None
        return size


def _endpoint(family: bytes, host: bytes, port: bytes) -> tuple[str, int]:
    kind = ipaddress.IPv4Address if family == b"TCP4" else ipaddress.IPv6Address
    # A scope after % may be any text, and would reach the log.
    if port.isdigit() and int(port) < 65536 and b"%" not in host:
        try:
            return _text(kind(host.decode("ascii"))), int(port)
        except ValueError:
            pass
    raise ValueError(f"it has an address or a port that is not {family.decode()}'s")


def _text(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> str:
    return str(getattr(address, "ipv4_mapped", None) or address)


def _fields(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        end = at + 3 + int.from_bytes(data[at + 1 : at + 3])
        if end > len(data):
            raise ValueError("a field runs past its end")
        yield data[at], data[at + 3 : end]
        at = end
