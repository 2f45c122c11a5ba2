"""What a client may send between two checks."""

from __future__ import annotations

from array import array


class Credit:
    """A limiter lends it, and gets it back with a log of when it was spent.

    The log is charged at its own times, so the buckets end as if every packet had been checked.
    """

    __slots__ = ("count", "packets", "size", "spent")

    def __init__(self, packets: int, count: float, size: float) -> None:
        self.packets = packets
        self.count = count
        self.size = size
        self.spent = array("d")
        """Time, count and size, in threes."""

    def spend(self, packets: int, count: int, size: int, now: float) -> bool:
        """`count` is how many of the packets the first bucket counts. False spends nothing."""
        if packets > self.packets or count > self.count or size > self.size:
            return False
        self.packets -= packets
        self.count -= count
        self.size -= size
        self.spent.fromlist([now, count, size])
        return True
