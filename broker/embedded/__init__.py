"""A node inside another program. `broker` exports the public names. See docs/embedding.md."""

from broker.embedded.node import Node
from broker.embedded.runner import NodeError
from broker.embedded.subscription import Subscription

__all__ = ["Node", "NodeError", "Subscription"]
