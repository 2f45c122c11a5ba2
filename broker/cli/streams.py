"""The standard streams of a command, which may be closed or full."""

import contextlib
import errno
import io
import os
import sys
from collections.abc import Iterator

from broker.cli.output import Failure

_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@contextlib.contextmanager
def usable_streams() -> Iterator[None]:
    """Output that cannot be written is a Failure."""
    # Left closed, their numbers would go to the next files opened, such as the folder's lock.
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
            os.set_inheritable(getattr(sys, name).fileno(), True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        yield
    except OSError as error:
        if error.errno not in _CANNOT_WRITE or error.filename is not None:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # The exit would try it again.
        raise Failure(f"cannot write the output: {error.strerror}") from None
