"""One spell of throttling, however many pauses it has: a log line at its start, and one at its end."""

from __future__ import annotations

from broker.telemetry import Counters, QuietLog

CALM = 2.0
"""Seconds without a pause that end a spell."""


class Episode:
    __slots__ = ("_counters", "_last", "_log", "_since", "_who", "rule")

    def __init__(self, who: str, counters: Counters, log: QuietLog) -> None:
        self._who = who
        self._counters = counters
        self._log = log
        self._since: float | None = None
        self._last = 0.0
        self.rule = ""

    def throttle(self, rule: str, described: object, now: float) -> bool:
        """Count a pause or a refusal. True if it begins a spell."""
        self.rule, self._last = rule, now
        self._counters.throttled[rule] += 1
        if self._since is not None:
            return False
        self._since = now
        self._log.warning("start", "%s is throttled by %s", self._who, described)
        return True

    def resume(self, rule: str, paused_at: float, now: float) -> None:
        self._last = now
        self._counters.throttled_seconds[rule] += now - paused_at

    def time_to_calm(self, now: float) -> float:
        return 0.0 if self._since is None else max(0.0, self._last + CALM - now)

    def end(self) -> bool:
        """True if there was a spell to end."""
        if self._since is None:
            return False
        lasted, self._since = self._last - self._since, None
        self._log.info("end", "%s is no longer throttled by %s, after %.1f s", self._who, self.rule, lasted)
        return True
