"""Ways to make a node's disk slow or full, by acting on its writer process."""

import contextlib
import os
import resource
import signal

import psutil

from tests.support.waiting import wait_until


def store_gauges(node):
    return node.actor("store")


def writer_pid(node):
    return wait_until(lambda: store_gauges(node).get("writer_pid"), "a writer")


@contextlib.contextmanager
def paused(node):
    """No commit finishes within the block."""
    writer = psutil.Process(writer_pid(node))
    writer.suspend()
    try:
        wait_until(lambda: writer.status() == psutil.STATUS_STOPPED, "the writer to stop")
        yield writer
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            writer.resume()


@contextlib.contextmanager
def limited(node, size=0):
    """Within the block, the writer can write nothing past `size` bytes of any file."""
    pid = writer_pid(node)
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, before)


def kill_writer(node):
    with contextlib.suppress(ProcessLookupError):
        os.kill(writer_pid(node), signal.SIGKILL)


def is_ready(node):
    return node.request("/readyz")[0] == 200


def has_ended(process):
    """An orphan stays a zombie where nothing reaps it, as in some containers."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
