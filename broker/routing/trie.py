"""Topic filters in a tree of levels."""

from __future__ import annotations

from typing import Generic, TypeVar

T = TypeVar("T")


class _Node(Generic[T]):
    __slots__ = ("children", "value")

    def __init__(self) -> None:
        self.children: dict[str, _Node[T]] | None = None
        self.value: T | None = None


class Trie(Generic[T]):
    """Maps filters to values, and finds the values whose filters match a topic."""

    def __init__(self) -> None:
        self._root: _Node[T] = _Node()
        self.nodes = 0

    def set(self, topic_filter: str, value: T) -> None:
        node = self._root
        for level in topic_filter.split("/"):
            if node.children is None:
                node.children = {}
            child = node.children.get(level)
            if child is None:
                child = node.children[level] = _Node()
                self.nodes += 1
            node = child
        node.value = value

    def remove(self, topic_filter: str) -> None:
        """The filter must be there."""
        node, path = self._root, []
        for level in topic_filter.split("/"):
            assert node.children is not None
            path.append((node, node.children, level))
            node = node.children[level]
        node.value = None
        while path and node.value is None and not node.children:
            node, children, level = path.pop()
            del children[level]
            self.nodes -= 1
            if not children:
                node.children = None

    def match(self, topic: str) -> list[T]:
        ends: list[_Node[T]] = []
        nodes = [self._root]
        wild = not topic.startswith("$")  # [MQTT-4.7.2-1]
        for level in topic.split("/"):
            deeper = []
            for node in nodes:
                children = node.children
                if children is None:
                    continue
                if level in children:
                    deeper.append(children[level])
                if wild:
                    if "+" in children:
                        deeper.append(children["+"])
                    if "#" in children:
                        ends.append(children["#"])
            nodes, wild = deeper, True
            if not nodes:
                break
        for node in nodes:
            ends.append(node)
            if node.children is not None and "#" in node.children:  # It matches its parent level too.
                ends.append(node.children["#"])
        return [node.value for node in ends if node.value is not None]
