"""How a node claims its data folder, and tells commands where to find it."""

from __future__ import annotations

import fcntl
import json
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

CONTACT_FILE = "node.json"
LOCK_FILE = "node.lock"
TOKEN = re.compile(r"[\w.~+/=-]{16,512}", re.ASCII)
_LOCK_PATIENCE = 0.2


class FolderError(Exception):
    """The data folder cannot be used. The text is one line for the operator."""


class Contact(NamedTuple):
    """`url` is None once the node has stopped. The token stays, for its next start."""

    url: str | None
    token: str
    certificate: str | None = None
    """The SHA-256 of the one that an https URL is served with."""


def read_contact(data_dir: Path) -> Contact | None:
    """None if no node has left a usable file."""
    try:
        found = json.loads((data_dir / CONTACT_FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    except OSError as error:
        raise FolderError(f"cannot read {data_dir / CONTACT_FILE}: {error.strerror}") from None
    match found:
        case {"url": str() | None as url, "token": str() as token} if TOKEN.fullmatch(token):
            certificate = found.get("certificate")
            return Contact(url, token, certificate if isinstance(certificate, str) else None)
    return None


def write_contact(data_dir: Path, contact: Contact) -> None:
    """Replace the file in one step. At no moment can another user read it."""
    draft = data_dir / f"{CONTACT_FILE}.new"
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(json.dumps(contact._asdict()), file=file)
        draft.replace(data_dir / CONTACT_FILE)
    except OSError as error:
        raise FolderError(f"cannot write {data_dir / CONTACT_FILE}: {error.strerror}") from None


def lock(data_dir: Path) -> int:
    """Make the folder, and hold it until the returned descriptor closes. Child programs do not inherit it."""
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        fd = os.open(data_dir / LOCK_FILE, os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
        try:
            _claim(fd, data_dir)
        except BaseException:
            os.close(fd)
            raise
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise FolderError(f"cannot use {data_dir} as the data folder: {cause}") from None
    return fd


def is_locked(data_dir: Path) -> bool:
    try:
        with (data_dir / LOCK_FILE).open("rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def is_abandoned(data_dir: Path) -> bool:
    """A node has run here, and none does now. A folder with only a copy of the contact file is not."""
    return os.access(data_dir / LOCK_FILE, os.R_OK) and not is_locked(data_dir)


def _claim(fd: int, data_dir: Path) -> None:
    give_up = time.monotonic() + _LOCK_PATIENCE  # `is_locked` holds the lock for an instant.
    while not _try_lock(fd, fcntl.LOCK_EX):
        if time.monotonic() > give_up:
            pid = os.pread(fd, 20, 0).strip()
            holder = f" (pid {int(pid)})" if pid.isdigit() else ""
            raise FolderError(
                f"another node{holder} is already using {data_dir}; stop it, or choose another --data-dir"
            )
        time.sleep(0.02)
    os.ftruncate(fd, 0)
    os.write(fd, b"%d\n" % os.getpid())


def _try_lock(fd: int, how: int) -> bool:
    try:
        fcntl.flock(fd, how | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
