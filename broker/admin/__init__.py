"""The HTTP API, the metrics and the watchdog. See docs/api.md and docs/monitoring.md."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from broker.admin.actor import admin_spec

__all__ = ["admin_spec"]


def __getattr__(name: str) -> Any:
    # Every command imports `broker.admin.folder`, and must not pay 0.2 s for falcon and gevent with it.
    if name == "admin_spec":
        from broker.admin.actor import admin_spec

        return admin_spec
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
