"""Waiting for events, with one generous limit that only a failing test reaches."""

import time

PATIENCE = 20.0


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Poll `condition` until it is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout:g} s for {what}"
        time.sleep(0.02)
    return value
