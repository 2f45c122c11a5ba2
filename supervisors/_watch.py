"""Active sockets: readiness arrives in the mailbox."""

from __future__ import annotations

from typing import Any

from supervisors._ref import Ref


class Watch:
    """Sends `message` to `ref` for as long as a descriptor is ready. Close it before the descriptor."""

    __slots__ = ("_message", "_ref", "_watcher", "active")

    def __init__(self, ref: Ref, fd: int, message: Any, *, write: bool = False) -> None:
        self._ref = ref
        self._message = message
        self._watcher = ref.system.loop.io(fd, 2 if write else 1)
        self.active = False

    def start(self) -> None:
        if not self.active:
            self.active = True
            self._watcher.start(Watch._ready, self)

    def stop(self) -> None:
        if self.active:
            self.active = False
            self._watcher.stop()

    def close(self) -> None:
        self.stop()
        self._watcher.close()

    def _ready(self) -> None:
        # The poll is level-triggered: it reports again what the actor has not yet had a turn to read.
        ref = self._ref
        box = ref.box
        if box is None or not any(envelope[0] is self._message for envelope in box):
            ref.signal(self._message)
