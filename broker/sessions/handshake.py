"""What a CONNECT asks for, held against its zone."""

from __future__ import annotations

import math
import secrets
from dataclasses import dataclass, replace

from broker.config import Zone
from broker.mqtt.packets import MQTT_5, MQTT_31, Connect
from broker.mqtt.properties import Properties, Property
from broker.mqtt.reasons import ProtocolError, Reason
from broker.routing.system import RESERVED, is_reserved

NEVER = 0xFFFF_FFFF


@dataclass(slots=True)
class Terms:
    """`expiry` is how many seconds the session outlives the connection. `told` goes into a 5.0 CONNACK."""

    client_id: str
    keep_alive: int
    expiry: float
    receive_maximum: int
    told: Properties


def seconds(session_expiry: int) -> float:
    return math.inf if session_expiry == NEVER else session_expiry


def negotiate(connect: Connect, zone: Zone, certified_name: str | None = None) -> Terms:
    """Raises ProtocolError if the client must be turned away."""
    asked_id = connect.client_id
    if zone.use_username_as_clientid and (name := certified_name or connect.username) is not None:
        if not name:  # Or an empty name would let a client choose its own id.
            raise ProtocolError(Reason.CLIENT_IDENTIFIER_NOT_VALID, "the user name is empty")
        connect = replace(connect, client_id=name)
    _check(connect, zone)
    client_id = connect.client_id or f"weirmq-{secrets.token_hex(12)}"
    keep_alive = connect.keep_alive
    if connect.version != MQTT_5:  # It cannot be told another keep-alive, so its own stands.
        return Terms(
            client_id, keep_alive, 0 if connect.clean_start else zone.session_expiry_interval, 65535, {}
        )
    told = _limits(zone)
    if not asked_id:
        told[Property.ASSIGNED_CLIENT_ID] = client_id
    if zone.server_keepalive is not None:
        told[Property.SERVER_KEEP_ALIVE] = keep_alive = zone.server_keepalive
    if zone.max_keepalive and not 0 < keep_alive <= zone.max_keepalive:
        told[Property.SERVER_KEEP_ALIVE] = keep_alive = zone.max_keepalive
    asked = connect.properties
    expiry = seconds(asked.get(Property.SESSION_EXPIRY, 0))
    return Terms(client_id, keep_alive, expiry, asked.get(Property.RECEIVE_MAXIMUM, 65535), told)


def _check(connect: Connect, zone: Zone) -> None:
    if Property.AUTHENTICATION_METHOD in connect.properties:
        raise ProtocolError(Reason.BAD_AUTHENTICATION_METHOD, "the authentication method is unknown")
    if not connect.client_id and connect.version != MQTT_5:
        if connect.version == MQTT_31 or not connect.clean_start:  # 3.1.1 [MQTT-3.1.3-8]
            raise ProtocolError(Reason.CLIENT_IDENTIFIER_NOT_VALID, "this session needs a client id")
    elif len(connect.client_id.encode()) > zone.max_clientid_len:
        raise ProtocolError(
            Reason.CLIENT_IDENTIFIER_NOT_VALID, f"the client id is over {zone.max_clientid_len} bytes"
        )
    if connect.will is not None and is_reserved(connect.will.topic):
        raise ProtocolError(Reason.NOT_AUTHORIZED, f"its will is refused: {RESERVED}")


def _limits(zone: Zone) -> Properties:
    told: Properties = {
        Property.RECEIVE_MAXIMUM: zone.max_awaiting_rel,
        Property.MAXIMUM_PACKET_SIZE: zone.max_packet_size,
        Property.TOPIC_ALIAS_MAXIMUM: zone.max_topic_alias,
    }
    if zone.max_qos_allowed < 2:
        told[Property.MAXIMUM_QOS] = zone.max_qos_allowed
    for name, allowed in (
        (Property.RETAIN_AVAILABLE, zone.retain_available),
        (Property.WILDCARD_SUBSCRIPTION_AVAILABLE, zone.wildcard_subscription),
        (Property.SHARED_SUBSCRIPTION_AVAILABLE, zone.shared_subscription),
    ):
        if not allowed:
            told[name] = 0
    return told
