"""Pages of queues. They are read by a process of their own, so that they never wait for a commit."""

from __future__ import annotations

from collections.abc import Callable

from broker.store.errors import plainly
from broker.store.layout import FILE
from broker.store.messages import Fetch
from broker.store.port import Port
from broker.store.state import Read, State
from broker.telemetry import QuietLog
from supervisors import Ref


class Pager:
    """A part of the store actor. The reader starts with the first fetch that needs the disk."""

    def __init__(self, owner: Ref, state: State, retry_later: Callable[[], None]) -> None:
        self.reader: Port | None = None
        self._owner = owner
        self._state = state
        self._retry_later = retry_later
        self._resting = False
        self._log = QuietLog("broker.store", lines=3)

    def fetch(self, fetch: Fetch) -> None:
        read = self._state.plan(fetch)
        if read.disk_stop <= fetch.position:
            fetch.reply_to.signal(read.page([]))
            return
        self._state.reads.append(read)
        if self.reader is not None:
            _ask(self.reader, read)
        elif not self._resting:
            self._start_reader()

    def retry(self) -> None:
        self._resting = False
        if self.reader is None and self._state.reads:
            self._start_reader()
        unread, self._state.unread = self._state.unread, []
        for fetch in unread:
            self.fetch(fetch)

    def hear(self, reader: Port) -> None:
        for problem, runs in reader.exchange():
            read = self._state.reads.popleft()
            if problem is None:
                read.fetch.reply_to.signal(read.page(runs))
            elif read.fetch.reply_to.is_alive():
                self._state.unread.append(read.fetch)
                self._failed(problem)
        if reader.ended:
            self.close()
            self._rest()

    def close(self) -> None:
        reader, self.reader = self.reader, None
        if reader is not None:
            reader.close()

    def _start_reader(self) -> None:
        try:
            self.reader = Port(self._owner, "read", self._state.folder)
        except OSError as error:
            self._failed(f"its reader cannot start: {plainly(error)}")
            return
        for read in self._state.reads:
            _ask(self.reader, read)

    def _failed(self, problem: str) -> None:
        self._log.warning(
            "read", "the store cannot read a queue from %s: %s", self._state.folder / FILE, problem
        )
        self._rest()

    def _rest(self) -> None:
        self._resting = True
        self._retry_later()


def _ask(reader: Port, read: Read) -> None:
    reader.send((read.fetch.session, read.fetch.position, read.disk_stop))
