"""The topics under $SYS/brokers, which only the node may publish to."""

from __future__ import annotations

from dataclasses import dataclass

from broker.mqtt.topics import matches

ROOT = "$SYS/brokers"
RESERVED = f"only the node publishes under {ROOT}"


def is_reserved(topic: str) -> bool:
    return topic == ROOT or topic.startswith(f"{ROOT}/")


@dataclass(slots=True)
class Audience:
    """How many of the filters in use begin with $SYS, and how many of those can match a client's event."""

    filters: int = 0
    events: int = 0

    def count(self, topic_filter: str, change: int) -> None:
        if not topic_filter.startswith("$SYS/"):
            return
        self.filters += change
        levels = [*topic_filter.split("/"), "", "", ""]
        events = (f"{ROOT}/{levels[2]}/clients/{levels[4]}/{kind}" for kind in ("connected", "disconnected"))
        self.events += change * any(matches(topic_filter, event) for event in events)
