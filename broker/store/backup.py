"""A backup is a whole store in one file. All of this blocks, and none of it runs in the node."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from broker.store import layout, reading
from broker.store.changes import Contents
from broker.store.errors import DamageError, StoreError, plainly
from broker.store.loading import DRAFT, adopt_draft

BACKUP_LOCK = "backup.lock"


@dataclass(frozen=True, slots=True)
class Restored:
    contents: Contents
    set_aside: Path | None


@contextlib.contextmanager
def snapshot(folder: Path) -> Iterator[BinaryIO]:
    """A compact copy of the last commit, in a file that has no name any more. Commits go on meanwhile."""
    path = folder / layout.SNAPSHOT
    with contextlib.ExitStack() as stack:
        with layout.locked(folder / BACKUP_LOCK, "another backup is being made", patience=0):
            try:
                layout.remove(path)
                layout.create_private(path)
                with contextlib.closing(layout.connect(folder / layout.FILE, write=False)) as db:
                    db.execute("PRAGMA synchronous = OFF")
                    db.execute("VACUUM INTO ?", (str(path),))
                file = stack.enter_context(path.open("rb"))
            finally:
                layout.remove(path)
        yield file


def verify(path: Path) -> None:
    """Raise `StoreError` unless every page of a backup is in order."""
    try:
        with reading.opened(path) as db:
            reading.check_pages(db)
            reading.check_bodies(db)
    except (OSError, sqlite3.Error, DamageError) as error:
        raise StoreError(f"the backup is not sound: {plainly(error)}") from error


def restore(source: Path, folder: Path) -> Restored:
    """The folder's store is set aside, and only once the whole backup has been read."""
    draft = folder / DRAFT
    try:
        with layout.writing(folder):
            try:
                layout.copy(source, draft)
                contents = reading.read(draft, called=source)
                _give_to_owner(folder)
                return Restored(contents, adopt_draft(folder, "replaced"))
            finally:
                layout.remove(draft)
    except DamageError as damage:
        raise StoreError(f"{source} is not a sound backup ({damage}); nothing was changed") from damage
    except (OSError, sqlite3.Error) as error:
        raise StoreError(f"cannot restore {source} into {folder}: {plainly(error)}") from error


def _give_to_owner(folder: Path) -> None:
    """After `sudo weirmq restore`, the node's own user must still be able to open its files."""
    if os.geteuid() == 0:
        owner = folder.stat()
        for path in (*folder.glob(f"{DRAFT}*"), *folder.glob("*.lock")):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
