"""Changes that are not yet on disk, reduced to their net effect. Pure."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import msgpack

from broker.mqtt.packets import Message
from broker.store import records
from broker.store.changes import Append, Change, Delete, Forget, Form, Progress, Put

JOINED_BYTES = 32 * 1024
"""Short runs of one queue share a body up to this size: a row costs as much as twenty small messages."""

Run = tuple[int, int, Form, Sequence[Message], bool]
"""Start, stop, form, the messages, and whether other queues take them too."""

_stop = itemgetter(1)


class Commit(NamedTuple):
    """A batch as the writer gets it. A run names its body by its index in `bodies`."""

    forgotten: list[int]
    rows: list[tuple[int, str, bytes, bytes | None]]
    progress: list[tuple[int, int, bytes | None]]
    bodies: list[tuple[bytes, bytes]]
    runs: list[tuple[int, list[tuple[int, int, int, bytes]]]]
    again: bool


@dataclass(slots=True)
class _Tail:
    """What one queue gains, and how far it has got."""

    runs: list[Run] = field(default_factory=list)
    cursor: int | None = None
    inflight: dict[int, int] | None = None
    prune_at: int = 4

    def prune(self) -> None:
        runs = self.runs
        passed = 0 if self.cursor is None else bisect_right(runs, self.cursor, key=_stop)
        if passed:
            flying = sorted(self.inflight.values()) if self.inflight else []
            runs[:passed] = [run for run in runs[:passed] if holds_any(flying, run[0], run[1])]
        self.prune_at = 2 * len(runs) + 4


def holds_any(positions: list[int], start: int, stop: int) -> bool:
    """Whether one of these sorted positions lies in a run."""
    return bisect_left(positions, start) != bisect_left(positions, stop)


class Batch:
    """Its size follows what the node holds, however many changes led there."""

    def __init__(self, pack: msgpack.Packer) -> None:
        self._pack = pack
        self._forgotten: set[int] = set()
        self._rows: dict[int, dict[tuple[str, bytes], bytes | None]] = {}
        self._tails: dict[int, _Tail] = {}
        self._again = False

    def __bool__(self) -> bool:
        return bool(self._tails or self._rows or self._forgotten)

    def add(self, changes: Sequence[Change]) -> int:
        """Take all of them, or none if one cannot be stored. Returns the bytes of their keyed rows."""
        pack = self._pack.pack
        packed = [
            (pack(change.key), pack(change.value) if isinstance(change, Put) else None)
            for change in changes
            if isinstance(change, (Put, Delete))
        ]
        rows = iter(packed)
        for change in changes:
            if isinstance(change, Append):
                self._append(change)
            elif isinstance(change, Progress):
                self._advance(change.session, change.cursor, change.inflight)
            elif isinstance(change, Forget):
                self._forget(change.session)
            else:
                key, value = next(rows)
                self._rows.setdefault(change.owner, {})[change.table, key] = value
        return sum(len(key) + len(value or b"") for key, value in packed) if packed else 0

    def _tail(self, session: int) -> _Tail:
        tail = self._tails.get(session)
        if tail is None:
            tail = self._tails[session] = _Tail()
        return tail

    def _append(self, change: Append) -> None:
        messages, shared = change.messages, len(change.targets) > 1
        for session, position, count, form in change.targets:
            if count:
                tail = self._tail(session)
                tail.runs.append((position, position + count, form, messages, shared))
                if len(tail.runs) >= tail.prune_at:
                    tail.prune()

    def _advance(self, session: int, cursor: int, inflight: dict[int, int] | None) -> None:
        tail = self._tail(session)
        tail.cursor = cursor
        if inflight is not None:
            tail.inflight = inflight

    def _forget(self, session: int) -> None:
        self._forgotten.add(session)
        self._rows.pop(session, None)
        self._tails.pop(session, None)

    def resend_with(self, later: Batch) -> None:
        """Take in a later batch, after an attempt at this one that may or may not have reached the disk."""
        self._again = True
        for session in later._forgotten:
            self._forget(session)
        for owner, rows in later._rows.items():
            self._rows.setdefault(owner, {}).update(rows)
        for session, tail in later._tails.items():
            self._tail(session).runs += tail.runs
            if tail.cursor is not None:
                self._advance(session, tail.cursor, tail.inflight)

    # --- Reading

    def forgets(self, session: int) -> bool:
        return session in self._forgotten

    def read(self, session: int, low: int, high: int) -> list[tuple[int, list[Message]]]:
        """What it has of a queue between two positions, as (position, messages) parts."""
        parts = []
        runs = self._tails[session].runs if session in self._tails else []
        for index in range(bisect_right(runs, low, key=_stop), len(runs)):
            start, stop, form, messages, _ = runs[index]
            first = max(low, start)
            if first >= high:
                break
            wanted = messages[first - start : min(high, stop) - start]
            parts.append((first, [form.of(message) for message in wanted]))
        return parts

    # --- For the writer

    def encode(self) -> Commit:
        pack = self._pack
        commit = Commit(list(self._forgotten), [], [], [], [], self._again)
        for owner, rows in self._rows.items():
            commit.rows.extend((owner, table, key, value) for (table, key), value in rows.items())
        forms: dict[Form, bytes] = {}
        shared_bodies: dict[int, int] = {}
        for session, tail in self._tails.items():
            tail.prune()
            if tail.cursor is not None:
                inflight = None if tail.inflight is None else pack.pack(tail.inflight)
                commit.progress.append((session, tail.cursor, inflight))
            runs: list[Any] = []
            for start, stop, form, messages, shared in _joined(tail.runs):
                body = len(commit.bodies)
                if shared:
                    body = shared_bodies.setdefault(id(messages), body)
                if body == len(commit.bodies):
                    commit.bodies.append(records.pack_body(pack, messages))
                if form not in forms:
                    forms[form] = pack.pack(tuple(form))
                runs.append((start, stop, body, forms[form]))
            if runs:
                commit.runs.append((session, runs))
        return commit


def _joined(runs: list[Run]) -> Iterator[Run]:
    index = 0
    while index < len(runs):
        start, stop, form, messages, shared = runs[index]
        index += 1
        if not shared:
            messages = list(messages[: stop - start])
            weight = counted = 0
            while index < len(runs):
                next_start, next_stop, next_form, more, next_shared = runs[index]
                if next_shared or next_start != stop or next_form != form:
                    break
                weight += sum([message.size for message in messages[counted:]])
                counted = len(messages)
                if weight + more[0].size > JOINED_BYTES:
                    break
                messages += more[: next_stop - stop]
                stop = next_stop
                index += 1
        yield start, stop, form, messages, shared
