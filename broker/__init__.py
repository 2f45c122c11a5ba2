"""WeirMQ: an MQTT broker of supervised actors. Only the names here are public; see docs/embedding.md."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["ClientInfo", "Message", "Node", "NodeError", "Subscription"]

if TYPE_CHECKING:
    from broker.access.hooks import ClientInfo, Message
    from broker.embedded import Node, NodeError, Subscription
else:
    # Every command, helper process and run of pytest imports this package, and most never need a node.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = "broker.access.hooks" if name in ("ClientInfo", "Message") else "broker.embedded"
        return getattr(importlib.import_module(home), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
