"""Actors and waits that the runtime's tests share."""

import time

import gevent

from supervisors import Actor, Child, GreenletActor, Restart, Strategy, Supervisor, System

PATIENCE = 20.0


class Scripted:
    """Calls any callable that it receives, and keeps the other messages. Hooks are noted in `log`."""

    def __init__(self, log=None):
        super().__init__()
        self.log = [] if log is None else log
        self.seen = []
        self.undelivered = []

    def on_start(self):
        self.log.append(f"start {self.ref}")

    def on_stop(self):
        self.log.append(f"stop {self.ref}")

    def on_failure(self, exception_type, exception_value, traceback):
        self.log.append(f"fail {self.ref}")

    def on_undelivered(self, notice):
        self.undelivered.append(notice)

    def on_receive(self, message):
        if callable(message):
            return message(self)
        self.seen.append(message)
        return message


class Probe(Scripted, Actor):
    pass


class WaitingProbe(Scripted, GreenletActor):
    pass


def raising(error):
    def act(_actor):
        raise error

    return act


def crash(_actor):
    raise ValueError("on purpose")


def seen(ref):
    return ref.ask(lambda actor: list(actor.seen), timeout=PATIENCE)


def start(name, actor=Probe, *args):
    return System.of_this_thread().spawn(Child(name, actor, args, Restart.TEMPORARY))


def supervise(*children, strategy=Strategy.ONE_FOR_ONE, **budget):
    """Start a supervisor named "top", and return it followed by its children."""
    system = System.of_this_thread()
    top = system.spawn(Supervisor.spec("top", strategy, children, **budget))
    return top, *(system.whereis(child.name) for child in children)


def run_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        gevent.sleep(0.001)
    return value


def settle():
    """Run the loop until every mailbox is empty."""
    system = System.of_this_thread()
    run_until(lambda: system.asleep and all(ref.box is None for ref in system.refs.values()))


def in_thread(function):
    """Call `function` on another thread, while this one runs the loop."""
    return gevent.get_hub().threadpool.spawn(function).get(timeout=PATIENCE)


def burn(seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        pass
