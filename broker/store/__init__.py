"""One node's disk.

The helper processes import this package too, so it leaves gevent and SQLite until they are needed.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from broker.store.changes import (
    RELEASED,
    Append,
    Change,
    Contents,
    Delete,
    Forget,
    Form,
    Key,
    Progress,
    Put,
    StoredQueue,
    from_record,
    to_record,
)
from broker.store.errors import StoreError
from broker.store.messages import STORE, Fetch, Follow, Health, Page, Stalled, Synced, Write

if TYPE_CHECKING:
    from broker.config import Settings
    from supervisors import Child

__all__ = [
    "RELEASED",
    "STORE",
    "Append",
    "Change",
    "Contents",
    "Delete",
    "Fetch",
    "Follow",
    "Forget",
    "Form",
    "Health",
    "Key",
    "Page",
    "Progress",
    "Put",
    "Stalled",
    "StoreError",
    "StoredQueue",
    "Synced",
    "Write",
    "from_record",
    "load",
    "store_spec",
    "to_record",
]


def load(data_dir: Path) -> Contents:
    """Create, migrate or recover the store, and read it. It blocks: call it before the tree starts."""
    from broker.store import loading

    return loading.load(Path(data_dir))


def store_spec(settings: Settings, data_dir: Path) -> Child:
    """The store actor, for a folder that `load` has prepared."""
    from broker.store import actor

    interval = settings.store_sync_interval if settings.store_sync == "interval" else None
    return actor.spec(Path(data_dir), interval)
