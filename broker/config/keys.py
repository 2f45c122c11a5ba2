"""The key table. A new key is one row here and one field in model.py."""

import difflib
import re
import sys
from dataclasses import dataclass, replace
from typing import Final, Literal

from broker.config import values as v

DEFAULT_NAME = "external"
DEFAULT_HOST = "127.0.0.1"
LISTENER_KINDS = ("tcp",)

Applies = Literal["at once", "to new connections", "after a restart"]
"""When a change on a running node takes effect. For the first two, an actor must handle `Settings`."""
NOW: Final = "at once"
NEXT: Final = "to new connections"
RESTART: Final = "after a restart"


@dataclass(frozen=True, slots=True)
class Key:
    """One setting. In `pattern`, `*` stands for the name of a zone or a listener."""

    pattern: str
    grammar: v.Grammar
    default: str  # As a user would write it.
    meaning: str
    field: str = ""  # The field that it fills, if that is not the last word of the pattern.
    inherits: str = ""  # The key that gives the value when this one is not set.
    yields_to: str = ""  # The zone key that wins over this one when it is set.
    applies: Applies = RESTART

    @property
    def target(self) -> str:
        return self.field or self.pattern.rpartition(".")[2]

    def named(self, name: str) -> str:
        return self.pattern.replace("*", name)


# fmt: off
NODE_KEYS = (
    Key("node.name", v.NODE_NAME, f"weirmq@{DEFAULT_HOST}",
        "The node's name.", field="node_name"),
    Key("node.mqueue_budget", v.limit(v.size(), sys.maxsize), "1GB",
        "Memory that the queues of all sessions may hold together.", field="queue_budget", applies=NOW),
    Key("store.mode", v.choice("disk", "memory"), "disk",
        "Whether sessions, retained messages and wills outlive the node.", field="store_mode"),
    Key("store.sync", v.choice("always", "interval"), "always",
        "Whether an acknowledgement waits for the disk.", field="store_sync"),
    Key("store.sync_interval", v.TIMEOUT, "1s",
        "The time between commits with `store.sync = interval`.", field="store_sync_interval"),
    Key("api.listener", v.ADDRESS, f"{DEFAULT_HOST}:18083",
        "Where the HTTP API listens.", field="http_address"),
    Key("log.level", v.choice("debug", "info", "warning", "error", "critical"), "info",
        "The least severe lines that are logged.", field="log_level", applies=NOW),
    Key("log.formatter", v.choice("text", "json"), "text",
        "Whether log lines are text or JSON objects.", field="log_formatter", applies=NOW),
    Key("broker.sys_interval", v.INTERVAL, "1m",
        "The time between the figures under `$SYS/brokers`.", applies=NOW),
    Key("broker.sys_heartbeat", v.INTERVAL, "30s",
        "The time between `uptime` and `datetime` under `$SYS/brokers`.", applies=NOW),
)

MQTT_KEYS = (
    Key("mqtt.max_packet_size", v.limit(v.size("1", "256MB"), 256 * 2**20), "16MB",
        "The largest packet that a client may send.", applies=NEXT),
    Key("mqtt.max_topic_levels", v.limit(v.integer(0), 0), "128",
        "The most levels in a topic or a filter.", applies=NEXT),
    Key("mqtt.max_topic_alias", v.ALIAS_COUNT, "128",
        "Topic aliases that a client may set. `0` or `off` allows none; `infinity` is 65535.",
        applies=NEXT),
    Key("mqtt.max_clientid_len", v.limit(v.integer(1, v.MAX_U16), v.MAX_U16), "65535",
        "The longest client id.", applies=NEXT),
    Key("mqtt.max_qos_allowed", v.integer(0, 2), "2",
        "The highest QoS.", applies=NEXT),
    Key("mqtt.retain_available", v.FLAG, "true",
        "Whether clients may publish retained messages.", applies=NEXT),
    Key("mqtt.wildcard_subscription", v.FLAG, "true",
        "Whether filters may hold `+` and `#`.", applies=NOW),
    Key("mqtt.shared_subscription", v.FLAG, "true",
        "Whether clients may use shared subscriptions.", applies=NOW),
)

ZONE_KEYS = (
    Key("zone.*.publish_limit", v.MESSAGE_RATE, "infinity",
        "PUBLISH packets of one client.", yields_to="zone.*.rate_limit.conn_messages_in", applies=NOW),
    Key("zone.*.rate_limit.conn_messages_in", v.MESSAGE_RATE, "infinity",
        "EMQX 4.2's name for `publish_limit`.", field="publish_limit", applies=NOW),
    Key("zone.*.rate_limit.conn_bytes_in", v.BYTE_RATE, "infinity",
        "Bytes from one client.", field="bytes_limit", applies=NOW),
    Key("zone.*.limit_action", v.choice("pause", "reject", "disconnect"), "pause",
        "What happens to a client over its limit.", applies=NOW),
    Key("zone.*.max_keepalive", v.KEEPALIVE, "0",
        "The longest keep-alive of an MQTT 5 client. MQTT 3 cannot be told, and keeps its own.",
        applies=NEXT),
    Key("zone.*.idle_timeout", v.TIMEOUT, "10s",
        "How long a new connection may take to send CONNECT.", applies=NEXT),
    Key("zone.*.max_inflight", v.limit(v.integer(0, v.MAX_U16), v.MAX_U16), "128",
        "QoS 1 and 2 messages sent to a client and not yet acknowledged.", applies=NOW),
    Key("zone.*.max_awaiting_rel", v.limit(v.integer(0, v.MAX_U16), v.MAX_U16), "1000",
        "QoS 2 messages from an MQTT 5 client that await PUBREL; advertised as Receive Maximum.",
        applies=NEXT),
    Key("zone.*.max_mqueue_len", v.limit(v.integer(0), 0), "100000",
        "Messages in one session's queue.", applies=NOW),
    Key("zone.*.max_mqueue_bytes", v.limit(v.size(), 0), "64MB",
        "Bytes in one session's queue.", applies=NOW),
    Key("zone.*.mqueue_overflow",
        v.choice("drop_oldest", "drop_newest", "block", "reject", "end_session"), "drop_oldest",
        "What a full queue does.", applies=NOW),
    Key("zone.*.mqueue_store_qos0", v.FLAG, "true",
        "Whether QoS 0 messages are queued for a client that is away.", applies=NOW),
    Key("zone.*.session_expiry_interval", v.LIFETIME, "infinity",
        "How long an MQTT 3 durable session outlives its connection.", applies=NEXT),
    Key("zone.*.max_subscriptions", v.limit(v.integer(0), 0), "0",
        "Subscriptions of one session.", applies=NOW),
    *(replace(key, pattern=key.pattern.replace("mqtt.", "zone.*."), inherits=key.pattern)
      for key in MQTT_KEYS),
)

LISTENER_KEYS = (
    Key("listener.tcp.*", v.LISTENER_ADDRESS, f"{DEFAULT_HOST}:1883",
        f"Where the listener accepts clients. Only `{DEFAULT_NAME}` has the default.", field="address"),
    Key("listener.tcp.*.zone", v.ZONE_NAME, DEFAULT_NAME,
        "The zone whose rules its clients follow.", applies=NOW),
    Key("listener.tcp.*.rate_limit", v.BYTE_RATE, "infinity",
        "Bytes from one client.", field="bytes_limit", yields_to="zone.*.rate_limit.conn_bytes_in",
        applies=NOW),
    Key("listener.tcp.*.active_n", v.integer(1), "100",
        "The most packets handled between two checks of a limit. The limit is exact at any value.",
        applies=NOW),
    Key("listener.tcp.*.max_connections", v.limit(v.integer(1), sys.maxsize), "1024000",
        "Open connections; a client past it is refused.", applies=NOW),
    Key("listener.tcp.*.max_conn_rate", v.CONNECTION_RATE, "infinity",
        "New connections a second; the excess waits in the backlog.", applies=NOW),
    Key("listener.tcp.*.backlog", v.integer(1), "1024",
        "Connections that the kernel holds until they are accepted."),
    Key("listener.tcp.*.send_timeout", v.TIMEOUT, "60s",
        "How long a client may accept none of the bytes waiting for it before it is closed.",
        applies=NOW),
)
# fmt: on

KEYS = {key.pattern: key for key in (*NODE_KEYS, *MQTT_KEYS, *ZONE_KEYS, *LISTENER_KEYS)}

_NAMED = re.compile(rf"(zone|listener\.\w+)\.({v.NAME})(\..*)?")
# Were these allowed as names, `listener.tcp.backlog = 1024` would open port 1024.
_OPTIONS = {key.pattern.partition("*.")[2].partition(".")[0] for key in (*ZONE_KEYS, *LISTENER_KEYS)}


def find(key: str) -> tuple[Key, str] | None:
    """A key's row, and the name of the zone or listener in it (empty for other keys)."""
    match = _NAMED.fullmatch(key)
    if match and match[2] not in _OPTIONS:
        row = KEYS.get(f"{match[1]}.*{match[3] or ''}")
        return (row, match[2]) if row else None
    return (KEYS[key], "") if key in KEYS and "*" not in key else None


def nearest(key: str) -> tuple[str, float]:
    """The valid key most like this one, and their likeness from 0 to 1."""
    key = key[:200]
    candidates = {row.named(_intended_name(key)) for row in KEYS.values()}
    # A real option in the wrong place is a better guess than a similar word in the right one.
    option = key.rpartition(".")[2]
    same_option = {each for each in candidates if option in _OPTIONS and each.endswith(f".{option}")}
    best = difflib.get_close_matches(key, same_option or candidates, n=1, cutoff=0)[0]
    return best, difflib.SequenceMatcher(None, best, key).ratio()


def _intended_name(key: str) -> str:
    """The zone or listener that a misspelt key seems to be about."""
    section, *words = key.split(".")
    names = words[1:2] if difflib.get_close_matches(section, ["listener"]) else words[:-1][:1]
    valid = (name for name in names if re.fullmatch(v.NAME, name) and name not in _OPTIONS)
    return next(valid, DEFAULT_NAME)
