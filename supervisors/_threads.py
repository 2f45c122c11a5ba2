"""How mail from other threads reaches the loop."""

from __future__ import annotations

import threading
from collections import Counter
from time import monotonic
from typing import Any

import pykka

from supervisors._ref import Ref


class Door:
    """While it is open the loop has something to wait for, so gevent never calls a wait a deadlock."""

    def __init__(self, loop: Any) -> None:
        self.closed = False
        self._lock = threading.RLock()
        self._waiting: list[tuple[Ref, Any, pykka.Future[Any] | None]] = []
        self._counts: Counter[Ref] = Counter()
        self._bell = loop.async_()
        self._bell.start(self._let_in)

    def send(self, ref: Ref, message: Any, answer: pykka.Future[Any] | None) -> None:
        with self._lock:
            if self.closed:
                ref.bounce((message, None, 0.0, answer), None)
                return
            ref.check_room(message, self._counts[ref] + len(ref.box or ()))
            self._counts[ref] += 1
            self._waiting.append((ref, message, answer))
            self._bell.send()

    def close(self) -> None:
        with self._lock:
            self.closed = True
            self._bell.stop()
            self._bell.close()
            self._let_in()

    def _let_in(self) -> None:
        with self._lock:
            for ref, message, answer in self._waiting:
                if ref.box is None or not ref.capacity:
                    ref.send(message, answer)
                else:  # Its place was granted when it was sent.
                    ref.box.append((message, None, monotonic(), answer))
            self._waiting.clear()
            self._counts.clear()
