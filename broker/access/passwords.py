"""Password hashes: argon2, and the two kinds that mosquitto_passwd writes. Each call releases the GIL."""

from __future__ import annotations

import base64
import binascii
import hashlib
import hmac
import re

MAX_PASSWORD = 1024
MAX_NAME = 256

# OWASP's smallest recommended cost with two passes. A node has many logins at once, so memory counts.
_KIB, _PASSES = 19 * 1024, 2
_MOST_KIB, _MOST_PASSES, _MOST_LANES, _MOST_ROUNDS = 128 * 1024, 10, 8, 1_000_000
_BASE64 = r"[A-Za-z0-9+/]{11,128}={0,2}"
_ARGON2 = re.compile(
    rf"\$argon2(?:id|i|d)\$v=19\$m=([0-9]{{1,9}}),t=([0-9]{{1,9}}),p=([0-9]{{1,9}})\$({_BASE64})\$({_BASE64})"
)
_MOSQUITTO = re.compile(rf"\$(?:6|7\$([0-9]{{1,9}}))\$({_BASE64})\$({_BASE64})")


def check_name(name: str) -> None:
    """Raises ValueError."""
    if not 0 < len(name) <= MAX_NAME or not name.isprintable() or name != name.strip():
        raise ValueError(f"a user's name is 1 to {MAX_NAME} printable characters, with no space at an end")
    if name[0] == "#":
        raise ValueError("a user's name cannot begin with #, which opens a comment in a file of users")


def check_password(password: bytes) -> None:
    """Raises ValueError."""
    if not 0 < len(password) <= MAX_PASSWORD:
        raise ValueError(f"a password is 1 to {MAX_PASSWORD} bytes")


def check_hash(stored: str) -> None:
    """Raises ValueError for one that could not be checked, or would cost too much. It quotes none of it."""
    if match := _ARGON2.fullmatch(stored):
        kib, passes, lanes = map(int, match.groups()[:3])
        if not (0 < lanes <= _MOST_LANES and 8 * lanes <= kib <= _MOST_KIB and 0 < passes <= _MOST_PASSES):
            raise ValueError(
                f"an argon2 hash may have at most m={_MOST_KIB},t={_MOST_PASSES},p={_MOST_LANES}"
            )
        whole = _decode(match[4]) and len(_decode(match[5])) >= 16
    elif match := _MOSQUITTO.fullmatch(stored):
        if match[1] and not 0 < int(match[1]) <= _MOST_ROUNDS:
            raise ValueError(f"a $7$ hash may have 1 to {_MOST_ROUNDS:,} iterations")
        whole = _decode(match[2]) and len(_decode(match[3])) == 64
    else:
        raise ValueError("the hash is not one of mosquitto_passwd ($6$, $7$) or argon2")
    if not whole:
        raise ValueError("the hash is cut short or damaged")


def scheme(stored: str) -> str:
    kind = stored.split("$", 2)[1]
    return {"6": "sha512", "7": "pbkdf2-sha512"}.get(kind, kind)


def hash_password(password: bytes) -> str:
    import argon2  # Only a node with users pays for loading it.

    return argon2.PasswordHasher(_PASSES, _KIB, parallelism=1).hash(password)


def verify(stored: str, password: bytes) -> bool:
    if match := _MOSQUITTO.fullmatch(stored):
        salt = _decode(match[2])
        if match[1]:
            digest = hashlib.pbkdf2_hmac("sha512", password, salt, int(match[1]))
        else:
            digest = hashlib.sha512(password + salt).digest()
        return hmac.compare_digest(digest, _decode(match[3]))
    import argon2

    try:
        return argon2.PasswordHasher().verify(
            "$".join(part.rstrip("=") for part in stored.split("$")), password
        )
    except (argon2.exceptions.VerificationError, argon2.exceptions.InvalidHashError):
        return False


def _decode(text: str) -> bytes:
    try:
        return base64.b64decode(text.rstrip("=") + "==")
    except binascii.Error:
        return b""
