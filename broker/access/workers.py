"""A bounded pool of threads, which start when there is work and end when there is none."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable

import pykka

from supervisors import Ref

IDLE = 5.0
"""Seconds after which a thread without work ends."""

Job = Callable[[], object]
"""It runs on a thread, must not raise, and returns the message for the pool's owner."""


class Workers:
    """Not gevent's pool: there a full pool makes the caller wait, and a stuck thread the stop."""

    def __init__(self, owner: Ref, name: str, most: int) -> None:
        self._owner = owner
        self._name = name
        self._most = most
        self._jobs: OrderedDict[Hashable, Job] = OrderedDict()
        self._threads: list[threading.Thread] = []
        self._changed = threading.Condition()
        self._running = self._idle = 0
        self._closed = False

    @property
    def threads(self) -> int:
        return self._running

    def submit(self, job: Job, urgent: bool = False, key: Hashable = None) -> None:
        """`key` is for `withdraw`."""
        with self._changed:
            self._jobs[key or job] = job
            self._jobs.move_to_end(key or job, last=not urgent)
            self._changed.notify()
            if len(self._jobs) <= self._idle or self._running >= self._most:
                return
            self._running += 1
        thread = threading.Thread(target=self._work, name=f"weirmq-{self._name}", daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def withdraw(self, key: Hashable) -> bool:
        """False if a thread has taken the job."""
        with self._changed:
            return self._jobs.pop(key, None) is not None

    def close(self, patience: float) -> int:
        """Drop what has not begun, and wait for the rest. Return how many threads are still at work."""
        with self._changed:
            self._closed = True
            self._jobs.clear()
            self._changed.notify_all()
        deadline = time.monotonic() + patience
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))
        return sum(thread.is_alive() for thread in self._threads)

    def _work(self) -> None:
        while (job := self._take()) is not None:
            message = job()
            if not self._closed:
                with contextlib.suppress(pykka.ActorDeadError):
                    self._owner.tell(message)

    def _take(self) -> Job | None:
        with self._changed:
            self._idle += 1
            self._changed.wait_for(lambda: self._jobs or self._closed, IDLE)
            self._idle -= 1
            if self._jobs:
                return self._jobs.popitem(last=False)[1]
            self._running -= 1
            return None
