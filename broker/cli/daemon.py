"""Running a node in the background."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import sys
from pathlib import Path
from types import TracebackType
from typing import Any

from broker.admin.folder import FolderError
from broker.cli.output import Failure

LOG_FILE = "weirmq.log"


class Report:
    """The background process's one word to the command that started it: ready, or why not."""

    def __init__(self, pipe: int, log_file: Path) -> None:
        self._pipe: int | None = pipe
        self.log_file = log_file

    def ready(self, node: dict[str, Any]) -> None:
        self._send({"node": node | {"log": str(self.log_file)}})

    def __enter__(self) -> Report:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if isinstance(error, Failure | FolderError):
            self._send({"problems": error.args})

    def _send(self, word: dict[str, Any]) -> None:
        pipe, self._pipe = self._pipe, None
        if pipe is not None:
            with contextlib.suppress(OSError), open(pipe, "w") as file:
                json.dump(word, file)


def detach(data_dir: Path) -> Report | dict[str, Any]:
    """Fork. The child gets a Report; the parent gets the node's addresses once it is ready, or a Failure."""
    log_file = data_dir / LOG_FILE
    reading, writing = os.pipe()
    if child := os.fork():
        os.close(writing)
        return _await_report(child, reading, log_file)
    os.close(reading)
    os.setsid()
    # Whoever reads the command's output waits until every copy of it is closed.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for standard in (0, 1, 2):
        os.dup2(nowhere, standard)
    os.close(nowhere)
    return Report(writing, log_file)


def _await_report(child: int, reading: int, log_file: Path) -> dict[str, Any]:
    def give_up(number: int, _: object) -> None:
        os.kill(child, signal.SIGTERM)
        sys.exit(128 + number)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, give_up)
    with open(reading) as pipe:
        word = json.loads(pipe.read() or "{}")
    if "node" in word:
        return dict(word["node"])
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    raise Failure(
        *word.get("problems", [f"the node ended with status {status} before it was ready; see {log_file}"])
    )
