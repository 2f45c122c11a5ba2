"""Long work on the loop, cut into slices."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from itertools import islice
from time import monotonic
from typing import Any, TypeVar

import gevent

T = TypeVar("T")

SLICE = 0.003
"""Seconds of work after which the loop gets to poll."""
BATCH = 200

_to_json = json.JSONEncoder(separators=(",", ":"), default=str).encode


def give_way() -> None:
    gevent.sleep(1e-6)  # sleep(0) would not let the loop poll


def batches(items: Iterable[T], size: int = BATCH) -> Iterator[list[T]]:
    """The items in small lists. Other actors run between them, so `items` must be a copy."""
    source = iter(items)
    began = monotonic()
    while batch := list(islice(source, size)):
        yield batch
        if monotonic() - began > SLICE:
            give_way()
            began = monotonic()


def paced(items: Iterable[T]) -> Iterator[T]:
    for batch in batches(items, 50):
        yield from batch


def encode(value: Any) -> bytes:
    """JSON, with long lists done in slices wherever they are nested in objects."""
    return "".join(_pieces(value)).encode()


def _pieces(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and any(isinstance(member, list) for member in value.values()):
        for position, (key, member) in enumerate(value.items()):
            yield f"{',' if position else '{'}{_to_json(key)}:"
            yield from _pieces(member)
        yield "}"
    elif isinstance(value, list) and value:
        nested = isinstance(value[0], dict) and "children" in value[0]
        for position, batch in enumerate(batches(value, 1 if nested else 50)):
            yield "," if position else "["
            yield from _pieces(batch[0]) if nested else (_to_json(batch)[1:-1],)
        yield "]"
    else:
        yield _to_json(value)
