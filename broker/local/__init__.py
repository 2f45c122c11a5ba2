"""The node from inside its own process: publishing, subscribing, tracing, live settings and $SYS.

The functions here wait, so they are for greenlets on the node's thread, and not for an `Actor`'s handlers.
"""

from broker.local.errands import NotTakenError, publish, sync
from broker.local.feeds import Feed, FeedEndedError, subscribe, trace
from broker.local.pool import LOCAL

__all__ = ["LOCAL", "Feed", "FeedEndedError", "NotTakenError", "publish", "subscribe", "sync", "trace"]
