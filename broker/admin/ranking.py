"""Choosing and ordering actors, in slices."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

from broker.admin.pacing import batches, paced
from broker.admin.rates import Rates
from broker.admin.rows import gauges
from supervisors import Ref

Key = Callable[[Ref], Any]

# A tie-breaker is added as a tiny fraction, because floats rank faster than tuples.
_HIGHEST_FIRST: dict[str, Key] = {
    "mailbox": lambda ref: (len(ref.box) if ref.box else 0) + ref.peak * 1e-9,
    "peak": lambda ref: max(ref.peak, len(ref.box or ())),
    "waited": lambda ref: ref.waited,
    "memory": lambda ref: gauges(ref).get("memory") or 0,
    "queue": lambda ref: gauges(ref).get("queue") or 0,
    "throttled": lambda ref: gauges(ref).get("throttled") or 0,
    "restarts": lambda ref: ref.restarts,
}
_ALPHABETICAL: dict[str, Key] = {
    "name": lambda ref: ref.name,
    "kind": lambda ref: ref.actor_class.kind,
    "client": lambda ref: gauges(ref).get("client_id") or "\U0010ffff",
    "state": lambda ref: gauges(ref).get("state") or ref.figures().state,
}
BY_RATE = ("cpu", "messages")
SORTS = (*BY_RATE, *_HIGHEST_FIRST, *_ALPHABETICAL)
FIELD_OF = {name: name for name in _HIGHEST_FIRST} | {"peak": "mailbox_peak"}
"""The member of a row that each sort by a moving figure follows."""


def select(
    refs: Sequence[Ref], *, kind: str | None = None, client_id: str | None = None, match: str | None = None
) -> Sequence[Ref]:
    """`match` is looked for, in any case, in the name, the kind and the client's id."""
    if kind is None and client_id is None and not match:
        return refs
    part = (match or "").lower()

    def wanted(ref: Ref) -> bool:
        its_kind = ref.actor_class.kind
        if kind is not None and kind != its_kind:
            return False
        if client_id is not None and gauges(ref).get("client_id") != client_id:
            return False
        return (
            part in its_kind
            or part in ref.name.lower()
            or part in (gauges(ref).get("client_id") or "").lower()
        )

    return [ref for batch in batches(refs) for ref in batch if wanted(ref)]


def rank(refs: Sequence[Ref], sort: str, rates: Rates | None, count: int) -> list[Ref]:
    """The first `count` in that order. Equals stay oldest first."""
    key = _key(sort, rates)
    highest_first = sort not in _ALPHABETICAL
    runs = []
    for batch in batches(refs, 400):
        keys = list(map(key, batch))
        order = sorted(range(len(batch)), key=keys.__getitem__, reverse=highest_first)[:count]
        runs.append(zip([keys[at] for at in order], [batch[at] for at in order], strict=True))
    merged = heapq.merge(*runs, key=itemgetter(0), reverse=highest_first)
    return [ref for _, ref in paced(islice(merged, count))]


def _key(sort: str, rates: Rates | None) -> Key:
    if sort not in BY_RATE:
        return _HIGHEST_FIRST.get(sort) or _ALPHABETICAL[sort]
    assert rates is not None
    if sort == "cpu":
        return lambda ref: rates.cpu_percent(ref) + ref.cpu * 1e-15
    return lambda ref: rates.message_rate(ref) + ref.messages * 1e-15
