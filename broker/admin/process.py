"""What the operating system knows of this process."""

from __future__ import annotations

import os
import resource
import time
from typing import Any

import psutil

from broker.admin.reserve import Reserve


def process_figures(reserve: Reserve) -> dict[str, Any]:
    """A figure that cannot be read is None."""
    figures: dict[str, Any] = {
        "cpu": time.process_time(),
        "memory": None,
        "descriptors": None,
        "max_descriptors": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
    }
    try:
        with reserve.lent():
            process = psutil.Process()
            figures["memory"] = process.memory_info().rss
        figures["descriptors"] = _descriptors_at_a_glance() or _descriptors_listed(process, reserve)
    except (OSError, psutil.Error):
        pass
    return figures


def _descriptors_at_a_glance() -> int:
    """Linux gives the count as a size since 6.2, and 0 before. Listing thousands of them is slow."""
    try:
        return os.stat("/proc/self/fd").st_size
    except OSError:
        return 0


def _descriptors_listed(process: psutil.Process, reserve: Reserve) -> int:
    with reserve.lent():
        return process.num_fds()
