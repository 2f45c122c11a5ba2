"""What the router does for the operator."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

from broker.mqtt.topics import matches
from broker.routing.retained import Retained
from broker.routing.router import Router
from broker.routing.scan import Row, Scan, page
from supervisors import handles


@dataclass(slots=True)
class ListRetained:
    """Ask, for a `Scan`. With no filter it lists every topic, those that begin with `$` too."""

    span: range
    topic_filter: str | None = None


@dataclass(slots=True)
class ReadRetained:
    """Ask, for a `Retained` or None."""

    topic: str


@dataclass(slots=True)
class DeleteRetained:
    """Ask, for the number that had a value. Subscribers are sent nothing."""

    topics: Sequence[str]


class RouterWithDesk(Router):
    """The router that a node runs."""

    @handles(Scan)
    def _scan(self, scan: Scan) -> None:
        scan.advance()

    @handles(ListRetained)
    def _list_retained(self, request: ListRetained) -> Scan:
        tree, wanted, now = self._dispatcher.retainer.tree, request.topic_filter, time.time()
        found = (
            value
            if value and _is_current(value, now) and (wanted is None or matches(wanted, value.message.topic))
            else None
            for value in tree.around(wanted or "#")
        )
        return Scan(page(found, request.span, retained_row, tree.count if wanted is None else None))

    @handles(ReadRetained)
    def _read_retained(self, request: ReadRetained) -> Retained | None:
        found = self._dispatcher.retainer.tree.find(request.topic)
        return found[1] if found and _is_current(found[1], time.time()) else None

    @handles(DeleteRetained)
    def _delete_retained(self, request: DeleteRetained) -> int:
        deleted = sum(map(self._dispatcher.retainer.delete, request.topics))
        self._pass_on()
        return deleted


def retained_row(value: Retained) -> Row:
    message = value.message
    return {
        "topic": message.topic,
        "qos": message.qos,
        "size": len(message.payload),
        "client_id": value.origin or None,
        "expires_at": message.expires_at or None,
    }


def _is_current(value: Retained, now: float) -> bool:
    return not 0 < value.message.expires_at <= now
