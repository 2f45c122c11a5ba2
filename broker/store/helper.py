"""The helper processes: `python -m broker.store.helper ROLE FOLDER`, with a socket as standard input.

Each request is one frame, and so is its answer: (problem, result), where the problem is None or a text.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import select
import signal
import socket
import sqlite3
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from broker.store import layout, records
from broker.store.batch import Commit
from broker.store.database import Database, read_runs
from broker.store.errors import StoreError, plainly

FAILURES = (sqlite3.Error, OSError, StoreError)
PR_SET_PDEATHSIG = 1


class Channel:
    """The blocking end of the socket to the store actor."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._pack = records.packer()

    def requests(self) -> Iterator[Any]:
        with contextlib.suppress(EOFError):
            while True:
                (length,) = records.FRAME_LENGTH.unpack(self._read(records.FRAME_LENGTH.size))
                yield records.unpack(self._read(length))

    def _read(self, length: int) -> bytearray:
        data = bytearray(length)
        rest = memoryview(data)
        while rest:
            got = self._socket.recv_into(rest)
            if not got:
                raise EOFError
            rest = rest[got:]
        return data

    def answer(self, problem: str | None, result: Any = None) -> None:
        frame = self._pack.pack((problem, result))
        self._socket.sendall(records.FRAME_LENGTH.pack(len(frame)) + frame)

    def send_file(self, file: BinaryIO) -> None:
        self.answer(None, os.fstat(file.fileno()).st_size)
        self._socket.sendfile(file)

    @property
    def readable(self) -> bool:
        return bool(select.select([self._socket], [], [], 0)[0])


def write(channel: Channel, folder: Path) -> None:
    with contextlib.ExitStack() as opened:
        database = None
        for request in channel.requests():
            try:
                database = database or _open(opened, folder)
                # Only one batch is ever in flight, so this is the socket's end. The batch may have waited
                # there while another writer or another node took the lock and read the file.
                if channel.readable:
                    return
                database.commit(Commit(*request))
                size = database.file_bytes()
            except FAILURES as error:
                channel.answer(plainly(error))
            else:
                channel.answer(None, size)
            del request
            with contextlib.suppress(*FAILURES):  # The next commit reports it, if it lasts.
                while database is not None and database.untidy and not channel.readable:
                    database.tidy()


def _open(opened: contextlib.ExitStack, folder: Path) -> Database:
    with contextlib.ExitStack() as attempt:
        attempt.enter_context(layout.writing(folder))
        database = attempt.enter_context(contextlib.closing(Database(folder / layout.FILE)))
        opened.push(attempt.pop_all())
    return database


def read(channel: Channel, folder: Path) -> None:
    db = None
    for session, low, high in channel.requests():
        try:
            db = db or layout.connect(folder / layout.FILE, write=False)
            runs = read_runs(db, session, low, high)
        except FAILURES as error:
            channel.answer(plainly(error))
        else:
            channel.answer(None, runs)
    if db is not None:
        db.close()


def backup(channel: Channel, folder: Path) -> None:
    """It takes no request. Its answer is the copy's size, and the copy follows."""
    from broker.store.backup import snapshot

    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(snapshot(folder))
        except FAILURES as error:
            channel.answer(plainly(error))
        else:
            channel.send_file(file)


def main(role: str, folder: str) -> None:
    # A service manager signals every process of a node, which still needs its writer for the last commit.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":  # A helper that is stopped or busy would not see its socket close.
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    with contextlib.suppress(ConnectionError):
        {"write": write, "read": read, "backup": backup}[role](Channel(socket.socket(fileno=0)), Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
