"""A short text for any message, at a cost that does not depend on its size."""

from __future__ import annotations

import enum
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from itertools import islice
from typing import Any

from supervisors import Ref

LONGEST = 400
_LONGEST_TEXT = 80
_MOST_ITEMS = 3
_DEEPEST = 5
_SECRET = ("password", "secret", "token", "authentication")


def preview(message: object) -> str:
    text = ""
    for piece in _pieces(message, _DEEPEST):
        text += piece
        if len(text) > LONGEST:
            return f"{text[:LONGEST]}..."
    return text


def _pieces(value: Any, depth: int) -> Iterator[str]:
    name = type(value).__name__
    if isinstance(value, str | bytes | bytearray | memoryview):
        start = value[:_LONGEST_TEXT]
        yield repr(start if isinstance(start, str) else bytes(start))
        yield "..." if len(value) > _LONGEST_TEXT else ""
    elif value is None or isinstance(value, int | float | enum.Enum | Ref):
        yield str(value)
    elif depth and (members := _members(value)) is not None:
        yield f"{name}("
        yield from _listed(members, depth)
        yield ")"
    elif depth and isinstance(value, dict | list | tuple | set | frozenset | deque):
        pairs = value.items() if isinstance(value, dict) else ((None, item) for item in value)
        yield "["
        yield from _listed(islice(pairs, _MOST_ITEMS), depth)
        yield f", and {len(value) - _MOST_ITEMS} more]" if len(value) > _MOST_ITEMS else "]"
    else:
        yield f"<{name}>"


def _members(value: Any) -> Iterable[tuple[str, Any]] | None:
    if is_dataclass(value):
        names = [item.name for item in fields(value) if item.repr]
    else:
        names = getattr(value, "_fields", None) or getattr(value, "__slots__", [])
        if not names:
            return None
    return ((name, getattr(value, name, None)) for name in names if not name.startswith("_"))


def _listed(pairs: Iterable[tuple[Any, Any]], depth: int) -> Iterator[str]:
    for position, (label, item) in enumerate(pairs):
        yield ", " if position else ""
        if label is not None:
            yield from (label[:_LONGEST_TEXT],) if isinstance(label, str) else _pieces(label, 0)
            yield "="
        if isinstance(label, str) and any(word in label.lower() for word in _SECRET):
            yield "<hidden>"
        else:
            yield from _pieces(item, depth - 1)
