"""Asking the node again and again, without ever holding up the keyboard."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

RETRY = 0.5
"""Seconds between two tries to reach a node that has gone."""


async def in_background(request: Callable[[], T]) -> T:
    """On a daemon thread: with asyncio's own pool, quitting would wait for a node that does not answer."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(request())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


class Poller:
    """Calls `step`, which returns the seconds until its next call, or None to wait for `hurry`."""

    def __init__(self, step: Callable[[], Awaitable[float | None]]) -> None:
        self._step = step
        self._hurried = asyncio.Event()

    def hurry(self) -> None:
        self._hurried.set()

    async def run(self) -> None:
        while True:
            self._hurried.clear()
            pause = await self._step()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._hurried.wait()
