"""Retained messages in a tree of levels."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from broker.mqtt.packets import Message


class Retained(NamedTuple):
    """`serial` rises with every value set. `origin` is the client id of its publisher."""

    message: Message
    origin: str
    serial: int


class _Node:
    __slots__ = ("born", "children", "value")

    def __init__(self, born: int) -> None:
        self.born = born
        self.children: dict[str, _Node] | None = None
        self.value: Retained | None = None


Place = tuple[int, ...]
"""The serial that made each node on the way to a topic. A walk meets topics in the order of their places."""


class RetainedTree:
    def __init__(self) -> None:
        self._root = _Node(0)
        self.count = 0
        self.serial = 0

    def set(self, message: Message, origin: str) -> Place:
        self.serial += 1
        return self._plant(Retained(message, origin, self.serial), itertools.repeat(self.serial))

    def restore(self, value: Retained, place: Sequence[int]) -> None:
        """Values must come in the order of their places."""
        self.serial = max(self.serial, value.serial)
        self._plant(value, place)

    def _plant(self, value: Retained, births: Iterable[int]) -> Place:
        node, place = self._root, []
        for level, born in zip(value.message.topic.split("/"), births, strict=False):
            if node.children is None:
                node.children = {}
            child = node.children.get(level)
            if child is None:
                child = node.children[level] = _Node(born)
            node = child
            place.append(node.born)
        self.count += node.value is None
        node.value = value
        return tuple(place)

    def delete(self, topic: str) -> bool:
        path = self._path(topic)
        if not path or path[-1].value is None:
            return False
        path[-1].value = None
        self.count -= 1
        for level, node, parent in zip(
            reversed(topic.split("/")), reversed(path), reversed([self._root, *path[:-1]]), strict=True
        ):
            if node.value is not None or node.children:
                break
            assert parent.children is not None
            del parent.children[level]
        return True

    def find(self, topic: str) -> tuple[Place, Retained] | None:
        path = self._path(topic)
        if not path or path[-1].value is None:
            return None
        return tuple(node.born for node in path), path[-1].value

    def walk(self, topic_filter: str) -> Iterator[tuple[Place, Retained | None]]:
        """A step for each node visited, with its value if it matches. The tree may change between steps."""
        levels = topic_filter.split("/")
        depth = len(levels) - (levels[-1] == "#")
        stack: list[tuple[Place, Iterator[_Node]]] = [((), _candidates(self._root, levels[0], top=True))]
        while stack:
            above, nodes = stack[-1]
            node = next(nodes, None)
            if node is None:
                stack.pop()
                continue
            place = (*above, node.born)
            yield place, node.value if len(place) >= depth else None
            if node.children and (len(place) < depth or depth < len(levels)):
                stack.append((place, _candidates(node, levels[min(len(place), len(levels) - 1)], top=False)))

    def around(self, topic_filter: str) -> Iterator[Retained | None]:
        """A step for each node at or below the levels before the filter's first wildcard, `$` or not."""
        fixed = list(itertools.takewhile(lambda level: level not in ("+", "#"), topic_filter.split("/")))
        stack = [iter(self._path("/".join(fixed))[-1:] if fixed else [self._root])]
        while stack:
            if (node := next(stack[-1], None)) is None:
                stack.pop()
                continue
            yield node.value
            if node.children:
                stack.append(_candidates(node, "#", top=False))

    def _path(self, topic: str) -> list[_Node]:
        node, path = self._root, []
        for level in topic.split("/"):
            if node.children is None or level not in node.children:
                return []
            node = node.children[level]
            path.append(node)
        return path


def _candidates(node: _Node, level: str, top: bool) -> Iterator[_Node]:
    children = node.children or {}
    if level not in ("+", "#"):
        return iter([children[level]] if level in children else [])
    if top:  # [MQTT-4.7.2-1]
        return iter([child for name, child in children.items() if not name.startswith("$")])
    return iter(list(children.values()))
