"""The store's files and their format."""

from __future__ import annotations

import contextlib
import fcntl
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

from broker.store.errors import StoreError

FILE = "store.db"
LOCK = "store.lock"
SNAPSHOT = f"{FILE}.snapshot"
APPLICATION_ID = int.from_bytes(b"Weir")
PAGE = 4096
LOCK_PATIENCE = 10.0

# A run says that a queue has a body's first `stop - start` messages. A queue whose session is NULL has been
# forgotten, and waits to be swept. Tables come before indexes, as VACUUM orders them, so that a new file's
# first page can stand in for a lost one.
MIGRATIONS = [
    """
    CREATE TABLE meta (batch INTEGER NOT NULL);
    CREATE TABLE keyed (id INTEGER PRIMARY KEY, owner INTEGER, name TEXT, key BLOB, crc INTEGER, value BLOB);
    CREATE TABLE queues (id INTEGER PRIMARY KEY, session INTEGER, cursor INTEGER, inflight BLOB);
    CREATE TABLE bodies (id INTEGER PRIMARY KEY, crc INTEGER, sizes BLOB, records BLOB);
    CREATE TABLE runs (
        queue INTEGER, stop INTEGER, start INTEGER, body INTEGER, form BLOB, session INTEGER,
        PRIMARY KEY (queue, stop)
    ) WITHOUT ROWID;
    CREATE UNIQUE INDEX keyed_by_key ON keyed (owner, name, key);
    CREATE UNIQUE INDEX queues_by_session ON queues (session);
    CREATE INDEX runs_by_body ON runs (body);
    INSERT INTO meta VALUES (0);
    """,
]
"""Script N takes a file from format N to N + 1. Add to the list; never edit a released script."""


def connect(path: Path, *, write: bool) -> sqlite3.Connection:
    """Open a file that exists. Without `write`, neither it nor its log is changed, even on closing."""
    mode = "rw" if write else "ro"
    db = sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", uri=True, isolation_level=None)
    try:
        if write:
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync stops at the drive's cache.
            db.execute("PRAGMA secure_delete = OFF")  # Debian's default writes every freed page once more.
    except BaseException:
        db.close()
        raise
    return db


def create(path: Path) -> sqlite3.Connection:
    """An empty store, in place of any scratch file of that name."""
    remove(path)
    create_private(path)
    db = connect(path, write=True)
    db.execute(f"PRAGMA page_size = {PAGE}")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    migrate(db)
    return db


def create_private(path: Path) -> None:
    """SQLite gives a file's companions the same mode."""
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def migrate(db: sqlite3.Connection) -> None:
    found = format_of(db)
    for number, script in enumerate(MIGRATIONS[found:], found + 1):
        db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")


def log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def family(path: Path) -> list[Path]:
    """A file and the companions that SQLite may keep beside it."""
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm", "-journal", "")]


def remove(path: Path) -> None:
    for member in family(path):
        member.unlink(missing_ok=True)


def copy(source: Path, target: Path) -> None:
    """Copy a file that nobody is writing, with its log if it has one."""
    remove(target)
    for old, new in ((source, target), (log_of(source), log_of(target))):
        create_private(new)
        if old.exists():
            shutil.copyfile(old, new)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def writing(folder: Path) -> contextlib.AbstractContextManager[None]:
    """A writer holds this for its life, so whoever gets it knows that the last one can commit no more."""
    return locked(folder / LOCK, f"the store in {folder} is in use by another process", LOCK_PATIENCE)


@contextlib.contextmanager
def locked(path: Path, refusal: str, patience: float) -> Iterator[None]:
    descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o600)
    try:
        deadline = time.monotonic() + patience
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise StoreError(refusal) from None
                time.sleep(0.005)
        yield
    finally:
        os.close(descriptor)
