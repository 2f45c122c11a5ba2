"""Who a session's client is, and the $SYS events of its coming and going."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any

from broker.mqtt.packets import MQTT_31, Message
from broker.mqtt.reasons import Reason
from broker.routing.system import ROOT

_LONGEST_LEVEL = 1024
_ESCAPES = {ord(char): f"%{ord(char):02X}" for char in "%/+#"}
_REASONS = {
    None: "tcp_closed",
    Reason.SUCCESS: "normal",
    Reason.ADMINISTRATIVE_ACTION: "kicked",
    Reason.KEEP_ALIVE_TIMEOUT: "keepalive_timeout",
    Reason.SESSION_TAKEN_OVER: "takenover",
}


@dataclass(slots=True)
class Door:
    """One listener, as its clients' records name it."""

    listener: str
    port: int


@dataclass(slots=True)
class Peer:
    """A session's latest connection. Times are on the wall clock."""

    address: tuple[str, int]
    door: Door
    username: str | None
    version: int
    keep_alive: int
    clean_start: bool
    connected_at: float
    disconnected_at: float | None = None


def connected(node: str, client_id: str, peer: Peer, expiry: float, now: float) -> Message:
    more = {
        "keepalive": peer.keep_alive,
        "clean_start": peer.clean_start,
        "expiry_interval": 0xFFFF_FFFF if expiry == math.inf else int(expiry),
    }
    return _event(node, client_id, "connected", peer, now, more)


def disconnected(node: str, client_id: str, peer: Peer, reason: Reason | None, now: float) -> Message:
    word = _REASONS[reason] if reason is None or reason in _REASONS else reason.name.lower()
    more = {"reason": word, "disconnected_at": int(now * 1000)}
    return _event(node, client_id, "disconnected", peer, now, more)


def _event(node: str, client_id: str, kind: str, peer: Peer, now: float, more: dict[str, Any]) -> Message:
    body = {
        "clientid": client_id,
        "username": peer.username,
        "ipaddress": peer.address[0],
        "sockport": peer.door.port,
        "proto_name": "MQIsdp" if peer.version == MQTT_31 else "MQTT",
        "proto_ver": peer.version,
        "connected_at": int(peer.connected_at * 1000),
        "ts": int(now * 1000),
    }
    # An id is one level, or it could pass for another's, hold a wildcard, or overrun a topic's length.
    level = client_id[:_LONGEST_LEVEL].translate(_ESCAPES)
    return Message.make(f"{ROOT}/{node}/clients/{level}/{kind}", json.dumps(body | more).encode())
