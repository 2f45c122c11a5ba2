"""A node's log: text or JSON lines on stderr, written by a thread so that a stuck reader stalls no client."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import select
import threading
from collections import deque
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from broker.cli.output import Failure
from broker.cli.text import plain

MOST_WAITING = 10_000
LARGEST_FILE = 32 * 2**20
_STDERR = 2
_LAST_WORDS = 2.0


@contextlib.contextmanager
def logging_to(file: Path | None, level: str, formatter: str) -> Iterator[None]:
    """With a file, stdout and stderr become that file, so that helper processes write there too."""
    if file is not None:
        try:
            _redirect(file)
        except OSError as error:
            raise Failure(f"cannot write {file}: {error.strerror}") from None
    handler = Writer(_STDERR, file)
    root = logging.getLogger()
    root.addHandler(handler)
    tune_log(level, formatter)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        root.removeHandler(handler)
        handler.close()


def tune_log(level: str, formatter: str) -> None:
    root = logging.getLogger()
    root.setLevel(level.upper())
    logging.getLogger("pykka").setLevel(max(root.level, logging.INFO))
    for handler in root.handlers:
        if isinstance(handler, Writer):
            handler.setFormatter(JsonFormatter() if formatter == "json" else TextFormatter())


class TextFormatter(logging.Formatter):
    """One line for each record. A traceback is indented, so that no text in it can pass for a record."""

    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{_time(record)} [{record.levelname.lower()}] {record.name}: {record.getMessage()}"]
        if record.exc_info:
            lines += [f"  {line}" for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(map(plain, lines))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _time(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if crash := getattr(record, "crash", None):
            entry["actor"] = crash.actor
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class Writer(logging.Handler):
    """Past MOST_WAITING unwritten lines, new ones are counted and dropped."""

    def __init__(self, fd: int, file: Path | None = None) -> None:
        super().__init__()
        self._fd = fd
        self._file = file
        self._waiting: deque[str] = deque()
        self._lost = 0
        self._closing = False
        self._due = threading.Event()
        self._thread = threading.Thread(target=self._write_on, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if len(self._waiting) >= MOST_WAITING:
            self._lost += 1
            return
        self._own_up()
        try:
            self._waiting.append(self.format(record))
        except Exception:
            self.handleError(record)
        self._due.set()

    def close(self) -> None:
        if not self._closing:
            self._own_up()
            self._closing = True
            self._due.set()
            self._thread.join(_LAST_WORDS)
        super().close()

    def _own_up(self) -> None:
        if self._lost:
            text = f"{self._lost} lines were dropped, because the log was not being read"
            notice = logging.LogRecord("broker.log", logging.WARNING, "", 0, text, None, None)
            self._waiting.append(self.format(notice))
            self._lost = 0

    def _write_on(self) -> None:
        while self._waiting or not self._closing:
            if not self._waiting:
                self._due.wait()
                self._due.clear()
            lines = [self._waiting.popleft() for _ in range(len(self._waiting))]
            with contextlib.suppress(OSError):  # A full disk or a closed pipe: there is nowhere to say so.
                self._write("".join(f"{line}\n" for line in lines).encode(errors="backslashreplace"))
                if self._file is not None and os.fstat(self._fd).st_size > LARGEST_FILE:
                    with contextlib.suppress(FileNotFoundError):
                        self._file.replace(f"{self._file}.1")
                    _redirect(self._file)

    def _write(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:
                select.select([], [self._fd], [])


def _redirect(file: Path) -> None:
    fd = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    os.dup2(fd, 1)
    os.dup2(fd, _STDERR)
    os.close(fd)


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).astimezone().isoformat(timespec="milliseconds")
