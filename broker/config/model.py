"""The settings of a node, checked and resolved. Times are in seconds and sizes in bytes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from broker.config.sources import Origin

Plain = str | int | float | bool | None


@dataclass(frozen=True, slots=True)
class Rate:
    """A bucket of `burst` tokens, refilled at `rate` a second. Both are finite and above zero."""

    rate: float
    burst: float


@dataclass(frozen=True, slots=True)
class Zone:
    """The rules for the clients of every listener that names this zone."""

    name: str
    publish_limit: Rate | None
    bytes_limit: Rate | None  # Connections obey Listener.bytes_limit, which takes this into account.
    limit_action: Literal["pause", "reject", "disconnect"]
    max_keepalive: int  # 0: no limit
    idle_timeout: float
    max_inflight: int  # 1 to 65535
    max_awaiting_rel: int  # 1 to 65535
    max_mqueue_len: int  # 0: no limit
    max_mqueue_bytes: int  # 0: no limit
    mqueue_overflow: Literal["drop_oldest", "drop_newest", "block", "reject", "end_session"]
    mqueue_store_qos0: bool
    session_expiry_interval: float  # math.inf: never
    max_subscriptions: int  # 0: no limit
    max_packet_size: int
    max_topic_levels: int  # 0: no limit
    max_topic_alias: int  # 0: no aliases
    max_clientid_len: int
    max_qos_allowed: int
    retain_available: bool
    wildcard_subscription: bool
    shared_subscription: bool


@dataclass(frozen=True, slots=True)
class Listener:
    """One address on which clients connect."""

    kind: str
    name: str
    host: str  # An IP address, without brackets.
    port: int  # 0: any free port
    zone: Zone
    bytes_limit: Rate | None
    active_n: int
    max_connections: int  # sys.maxsize: no limit
    max_conn_rate: Rate | None
    backlog: int
    send_timeout: float

    @property
    def id(self) -> str:
        return f"{self.kind}:{self.name}"


@dataclass(frozen=True, slots=True)
class Shown:
    """One key as an operator sees it."""

    value: Plain
    source: str


@dataclass(frozen=True, slots=True)
class Settings:
    """Everything that a node is told."""

    node_name: str
    listeners: tuple[Listener, ...]
    zones: Mapping[str, Zone]
    default_zone: Zone  # For a stored session whose own zone is gone.
    http_host: str
    http_port: int
    queue_budget: int  # sys.maxsize: no limit
    store_mode: Literal["disk", "memory"]
    store_sync: Literal["always", "interval"]
    store_sync_interval: float
    log_level: str
    log_formatter: str
    sys_interval: float  # 0: never
    sys_heartbeat: float  # 0: never
    warnings: tuple[str, ...]
    _shown: Mapping[str, Shown] = field(repr=False, compare=False)
    origin: "Origin" = field(repr=False, compare=False)
    pending: Mapping[str, Shown] = field(default_factory=dict, compare=False)  # What a restart would change.
    ignored: Mapping[str, str] = field(default_factory=dict, compare=False)  # Stored keys that fail, and why.

    def effective(self) -> dict[str, Plain]:
        """Every key, in order, with the value in force as a user would write it; None is no limit."""
        return {key: self._shown[key].value for key in sorted(self._shown)}

    def source(self, key: str) -> str:
        """Where a key of `effective()` got its value: "default", FILE:LINE, a variable or a command."""
        return self._shown[key].source
