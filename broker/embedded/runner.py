"""A thread with an event loop of its own, one supervision tree on it, and a way in from other threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any, TypeVar

import gevent
import gevent.hub
import gevent.monkey

from supervisors import Ref, System

T = TypeVar("T")


class NodeError(Exception):
    """A node cannot start, is not running, or refused a message. The text names the cause."""


class Runner:
    """`begin` runs on the new thread and returns the root. Its stack is closed once the tree has ended."""

    def __init__(self, begin: Callable[[System, ExitStack], Ref]) -> None:
        self._begin = begin
        # A program that forgets to stop its node can still exit.
        self._thread = threading.Thread(target=self._run, name="weirmq", daemon=True)
        self._started: Future[None] = Future()
        self._lock = threading.Lock()
        self._bell: Any = None
        self._waiting: list[tuple[Callable[[], Any], Future[Any]]] = []
        self._tasks: dict[Future[Any], gevent.Greenlet[..., Any]] = {}
        self._stopping = False
        self.failure: str | None = None
        """Why the tree gave up, if it did."""

    # --- From any thread

    def start(self) -> None:
        """Return once `begin` has, or raise what it raised."""
        if gevent.monkey.is_module_patched("threading"):
            raise NodeError("a node needs a real thread, and gevent has patched `threading` in this program")
        self._thread.start()
        try:
            self._started.result()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            if self._bell is not None:
                self._bell.send()
        # The tree waits for the threads of its hooks, so they cannot wait for it.
        if not threading.current_thread().name.startswith("weirmq"):
            self._thread.join()

    @property
    def running(self) -> bool:
        return self._bell is not None and not self._stopping

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Run `job` on a greenlet of the loop. It cannot be cancelled; the end of the tree fails it."""
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if not self.running:
                raise self._not_running()
            self._waiting.append((job, future))
            self._bell.send()
        return future

    def _not_running(self) -> NodeError:
        return NodeError(self.failure or "the node is not running")

    # --- On the thread

    def _run(self) -> None:
        try:
            with ExitStack() as stack:
                # gevent's default loop is the one that takes over signals.
                hub = gevent.hub.Hub(default=False)
                gevent.hub.set_hub(hub)  # type: ignore[attr-defined]
                stack.callback(_destroy, hub)
                held = stack.enter_context(ExitStack())
                system = System()
                stack.callback(system.close)
                root = self._begin(system, held)
                stack.callback(self._shut)
                self._open(root)
                self._started.set_result(None)
                root.actor_stopped.wait()
                if root.last_crash is not None:
                    self.failure = f"the node gave up: {root.last_crash.cause}"
        except BaseException as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    def _open(self, root: Ref) -> None:
        with self._lock:
            self._bell = root.system.loop.async_()
            self._bell.start(self._let_in, root)
            self._bell.send()  # The caller may have been interrupted, and asked for a stop already.

    def _let_in(self, root: Ref) -> None:
        with self._lock:
            waiting, self._waiting = self._waiting, []
        for job, future in waiting:
            self._tasks[future] = gevent.spawn(self._work, job, future)
        if self._stopping:
            root.stop(block=False)

    def _work(self, job: Callable[[], Any], future: Future[Any]) -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error if self.running else self._not_running())
        del self._tasks[future]

    def _shut(self) -> None:
        with self._lock:
            bell, self._bell = self._bell, None
        if bell is not None:
            bell.stop()
            bell.close()
        gevent.killall(list(self._tasks.values()))
        for future in (*self._tasks, *(future for _, future in self._waiting)):
            future.set_exception(self._not_running())
        self._tasks.clear()
        self._waiting.clear()


def _destroy(hub: Any) -> None:
    hub.destroy(destroy_loop=True)
    if not hub.dead:  # It has left its loop, but a suspended greenlet would pin the whole node in memory.
        hub.throw()
