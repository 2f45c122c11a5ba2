"""Log lines that clients can cause, kept from flooding."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

LINES = 20
PERIOD = 10.0
LONGEST_QUOTE = 200


def quoted(text: str) -> str:
    """A user's text, fit for a log line: escaped, and cut if it is long."""
    return repr(text) if len(text) <= LONGEST_QUOTE else f"{text[:LONGEST_QUOTE]!r}..."


@dataclass(slots=True)
class _Allowance:
    until: float
    left: int
    held_back: int = 0


class QuietLog:
    """Writes at most `lines` of each kind in a period. The next line written says how many were left out."""

    def __init__(self, name: str, lines: int = LINES, clock: Callable[[], float] = time.monotonic) -> None:
        self._logger = logging.getLogger(name)
        self._lines = lines
        self._clock = clock
        self._kinds: dict[str, _Allowance] = {}

    def info(self, kind: str, text: str, *args: object) -> None:
        self._write(logging.INFO, kind, text, args)

    def warning(self, kind: str, text: str, *args: object) -> None:
        self._write(logging.WARNING, kind, text, args)

    def _write(self, level: int, kind: str, text: str, args: tuple[object, ...]) -> None:
        now = self._clock()
        allowance = self._kinds.get(kind)
        if allowance is None or now >= allowance.until:
            if allowance is not None and allowance.held_back:
                text += f" ({allowance.held_back} earlier lines like this were left out)"
            allowance = self._kinds[kind] = _Allowance(now + PERIOD, self._lines)
        if allowance.left:
            allowance.left -= 1
            self._logger.log(level, text, *args)
        else:
            allowance.held_back += 1
