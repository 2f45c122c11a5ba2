"""Usage in a window of samples, measured as Kafka measures it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(slots=True)
class _Sample:
    began: float
    opened: float
    last: float
    total: float


class Window:
    """A record opens a new sample once the present one is `seconds` old, so samples follow no clock."""

    __slots__ = ("_count", "_samples", "_seconds")

    def __init__(self, count: int, seconds: float) -> None:
        self._samples: list[_Sample] = []
        self.reshape(count, seconds)

    def reshape(self, count: int, seconds: float) -> None:
        self._count, self._seconds = count, seconds
        del self._samples[:-count]

    def record(self, amount: float, now: float, since: float = 0.0) -> None:
        """Use that is reported late began at `since`, and must not look faster than it was."""
        samples = self._samples
        if samples and now - samples[-1].opened < self._seconds:
            samples[-1].last = now
            samples[-1].total += amount
        else:
            began = max(since, samples[-1].last if samples else 0.0) if since else now
            samples.append(_Sample(began, now, now, amount))
            del samples[: -self._count]

    def measure(self, now: float) -> tuple[float, float]:
        """The sum of the live samples, and the seconds that it is spread over.

        Those are padded to all samples but one, which is what allows a new client its first burst.
        """
        live = [sample for sample in self._samples if now - sample.last < self._count * self._seconds]
        elapsed = now - live[0].began if live else 0.0
        padding = max(0, self._count - 1 - int(elapsed / self._seconds)) * self._seconds
        return sum([sample.total for sample in live]), elapsed + padding

    def rate(self, now: float) -> float:
        total, seconds = self.measure(now)
        return total / seconds

    def time_to_empty(self, now: float) -> float:
        return max(0.0, self._samples[-1].last + self._count * self._seconds - now) if self._samples else 0.0
