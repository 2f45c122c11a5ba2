"""Descriptors put by, so that a node that has run out can still be asked why."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

SIZE = 4


class Reserve:
    def __init__(self) -> None:
        self._held: list[int] = []
        self._size = SIZE

    def refill(self) -> None:
        with contextlib.suppress(OSError):
            while len(self._held) < self._size:
                self._held.append(os.open(os.devnull, os.O_RDONLY))

    def release(self) -> bool:
        """Free one for a connection. The last is kept for `lent`."""
        if len(self._held) < 2:
            return False
        os.close(self._held.pop())
        return True

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        """One descriptor is free inside the block, which must not wait."""
        if self._held:
            os.close(self._held.pop())
        try:
            yield
        finally:
            self.refill()

    def close(self) -> None:
        self._size = 0
        while self._held:
            os.close(self._held.pop())
