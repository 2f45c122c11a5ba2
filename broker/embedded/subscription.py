"""A subscription that is read in the host program, by threads or by asyncio."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections import deque
from concurrent.futures import Future
from time import monotonic
from typing import Self

from gevent.lock import Semaphore

from broker.access.hooks import Message
from broker.embedded.runner import NodeError, Runner
from broker.local import Feed, FeedEndedError
from broker.mqtt import packets

_LONGEST_WAIT = 1.0
"""A reader asks again after this long, so one that was cancelled leaves no request behind."""


class Subscription:
    """Made by `Node.subscribe`. Iteration, with `for` or `async for`, ends when it or the node closes."""

    def __init__(self, runner: Runner, feed: Feed[packets.Message]) -> None:
        self._runner = runner
        self._feed = feed
        self._turn = Semaphore()
        # Messages come by way of this, and not as a request's result, so a cancelled reader loses none.
        self._ready: deque[Message] = deque()
        self._closed = False
        self.dropped = 0
        """How many messages have been found lost, because the reader was too slow or they expired."""

    def get(self, timeout: float | None = None) -> Message:
        """The next message. Raises TimeoutError, or NodeError once the subscription has ended."""
        deadline = monotonic() + (math.inf if timeout is None else timeout)
        while (message := self._pop()) is None:
            self._ask(max(0.0, deadline - monotonic())).result()
            if not self._ready and monotonic() >= deadline:
                raise TimeoutError(f"no message came in {timeout:g} s")
        return message

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(NodeError):
            self._runner.submit(self._feed.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        try:
            return self.get()
        except NodeError:
            if self._has_failed():
                raise
            raise StopIteration from None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        try:
            while (message := self._pop()) is None:
                await asyncio.wrap_future(self._ask(math.inf))
        except NodeError:
            if self._has_failed():
                raise
            raise StopAsyncIteration from None
        return message

    def _has_failed(self) -> bool:
        runner = self._runner
        return not self._closed and (runner.running or runner.failure is not None)

    def _pop(self) -> Message | None:
        if self._closed:
            raise NodeError("the subscription is closed")
        try:
            return self._ready.popleft()
        except IndexError:
            return None

    def _ask(self, timeout: float) -> Future[None]:
        return self._runner.submit(lambda: self._fill(min(timeout, _LONGEST_WAIT)))

    def _fill(self, timeout: float) -> None:
        deadline = monotonic() + timeout
        if not self._turn.acquire(timeout=timeout):
            return
        try:
            if not self._ready:
                items, dropped = self._feed.take(max(0.0, deadline - monotonic()))
                self.dropped += dropped
                self._ready += [Message(each.topic, each.payload, each.qos, each.retain) for each in items]
        except FeedEndedError:
            raise NodeError("the subscription has ended") from None
        finally:
            self._turn.release()
