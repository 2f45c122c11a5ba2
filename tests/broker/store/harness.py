"""A real store actor with its helpers, and an actor that collects its answers."""

import os
import signal
import sqlite3
import time
from contextlib import closing

import gevent

from broker.mqtt.packets import Message
from broker.store import Append, Fetch, Follow, Form, Page, Synced, Write, actor, load
from supervisors import Actor, Strategy, Supervisor
from tests.support.waiting import PATIENCE

PLAIN = Form(2, False)


def message(number, size=0, qos=1):
    return Message.make(f"t/{number}", str(number).encode().ljust(size), qos)


def append(session, position, count=1, size=0):
    """Messages that hold their own positions."""
    messages = [message(number, size) for number in range(position, position + count)]
    return Append(messages, [(session, position, count, PLAIN)])


def numbers(messages):
    return [int(each.payload) for each in messages]


def count_rows(folder, table):
    with closing(sqlite3.connect(f"file:{folder}/store.db?mode=ro", uri=True)) as db:
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def run_until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited too long for {what}"
        gevent.sleep(0.001)
    return value


class Collector(Actor):
    mailbox_size = 1_000_000

    def __init__(self, heard):
        super().__init__()
        self.heard = heard

    def on_receive(self, message):
        self.heard.append(message)


class Running:
    def __init__(self, system, folder, interval=None):
        self.contents = load(folder)
        self.heard = []
        self.tickets = 0
        self.me = Collector.start(self.heard)
        self.root = system.spawn(
            Supervisor.spec("root", Strategy.ONE_FOR_ONE, [actor.spec(folder, interval)])
        )
        self.ref = system.whereis("store")
        self.ref.send(Follow(self.me))
        run_until(lambda: self.gauge("commits"), "the first commit")

    def gauge(self, name):
        return run_until(lambda: self.ref.actor).describe()[name]

    def signal_writer(self, number=signal.SIGKILL):
        os.kill(run_until(lambda: self.gauge("writer_pid")), number)

    def ask(self, *changes):
        self.tickets += 1
        self.ref.send(Write(changes, self.me, self.tickets))
        return Synced(self.tickets)

    def tell(self, *changes):
        self.ref.send(Write(changes))

    def expect(self, answer):
        run_until(lambda: answer in self.heard, answer)

    def write(self, *changes):
        self.expect(self.ask(*changes))

    def fetch(self, session, position, count):
        self.ref.send(Fetch(session, position, count, self.me))
        return self.page()

    def page(self):
        page = run_until(
            lambda: next((each for each in self.heard if isinstance(each, Page)), None), "a page"
        )
        self.heard.remove(page)
        return page

    def settle(self):
        """Return once the store has handled all that was sent, and its answers so far have come."""
        self.fetch(0, 0, 0)

    def stop(self):
        self.root.stop()
