"""Batches and the database against a plain model, with commits that fail or whose answer is lost."""

import random
import socket
import subprocess
import sys
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, field

import pytest

from broker.store import Append, Delete, Fetch, Forget, Progress, Put, layout, load, records
from broker.store.batch import Batch
from broker.store.database import Database, read_runs
from broker.store.state import Group, State
from tests.broker.store.harness import PLAIN, append, count_rows, message, numbers


@dataclass
class Queue:
    sent: list = field(default_factory=list)
    cursor: int = 0
    inflight: dict = field(default_factory=dict)


class Model:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.queues = defaultdict(Queue)
        self.rows = {}
        self.serial = 0

    def change(self):
        pick, session = self.random, self.random.randint(1, 3)
        kind = pick.choices(["append", "progress", "put", "delete", "forget"], [20, 12, 4, 2, 1])[0]
        self.serial += 10
        if kind == "append":
            sent = list(range(self.serial, self.serial + pick.randint(1, 4)))
            targets = []
            for target in pick.sample([1, 2, 3], pick.choice([1, 1, 2])):
                count = pick.randint(1, len(sent))
                targets.append((target, len(self.queues[target].sent), count, PLAIN))
                self.queues[target].sent += sent[:count]
            return Append([message(number) for number in sent], targets)
        if kind == "progress":
            queue = self.queues[session]
            before, queue.cursor = queue.cursor, pick.randint(queue.cursor, len(queue.sent))
            if pick.random() < 0.3:
                return Progress(session, queue.cursor, None)
            candidates = [*queue.inflight.values(), *range(before, queue.cursor)]
            queue.inflight = {at + 1: at for at in candidates if pick.random() < 0.4}
            return Progress(session, queue.cursor, queue.inflight)
        if kind == "forget":
            self.queues.pop(session, None)
            self.rows = {key: value for key, value in self.rows.items() if key[0] != session}
            return Forget(session)
        key = pick.choice([1, "1"])
        if kind == "delete":
            self.rows.pop((session, key), None)
            return Delete("t", key, session)
        self.rows[session, key] = self.serial
        return Put("t", key, self.serial, session)


@pytest.mark.parametrize("seed", range(15))
def test_the_disk_and_every_page_agree_with_a_model(seed, tmp_path):
    load(tmp_path)
    model, state = Model(seed), State(tmp_path, None)
    path, commit = tmp_path / layout.FILE, None
    with closing(Database(path)) as database, closing(layout.connect(path, write=False)) as reader:
        for _ in range(400):
            state.pending.batch.add([model.change()])
            if model.random.random() < 0.2:
                if state.flight is None:
                    state.flight, state.pending = state.pending, Group()
                    commit = state.flight.batch.encode()
                else:
                    outcome = model.random.choice(["committed", "failed", "answer lost"])
                    if outcome != "failed":
                        database.commit(commit)
                    if outcome == "committed":
                        state.flight = None
                    state.recall_flight()
            for session, queue in model.queues.items():
                low = model.random.randint(queue.cursor, len(queue.sent))
                count = model.random.randint(0, len(queue.sent) - low)
                read = state.plan(Fetch(session, low, count, None))
                page = read.page(
                    read_runs(reader, session, low, read.disk_stop) if read.disk_stop > low else []
                )
                assert (page.position, numbers(page.messages)) == (low, queue.sent[low : low + count])
        state.recall_flight()
        database.commit(state.pending.batch.encode())

    contents = load(tmp_path)
    assert {(owner, key): value for owner, key, value in contents.take("t")} == model.rows
    assert contents.queues.keys() == model.queues.keys()
    for session, queue in model.queues.items():
        stored = contents.queues[session]
        assert stored.cursor == queue.cursor
        assert list(stored.sizes) == [message(number).size for number in queue.sent[queue.cursor :]]
        flying = [(packet_id, int(sent.payload)) for packet_id, _, sent in stored.inflight]
        assert flying == [(packet_id, queue.sent[at]) for packet_id, at in queue.inflight.items()]

    last = Batch(records.packer())
    last.add([Forget(session) for session in (1, 2, 3)])
    with closing(Database(path)) as database:
        database.commit(last.encode())
        while database.untidy:
            database.tidy()
    assert [count_rows(tmp_path, table) for table in ("keyed", "queues", "runs", "bodies")] == [0] * 4


def test_what_a_batch_has_passed_itself_is_neither_kept_nor_written():
    batch = Batch(records.packer())
    for position in range(1000):
        batch.add([append(1, position), Progress(1, position + 1, {7: 0}), Put("t", "k", position)])
    assert len(batch.read(1, 0, 1000)) < 10
    commit = batch.encode()
    assert [run[:2] for _, runs in commit.runs for run in runs] == [(0, 1)]
    assert len(commit.bodies) == len(commit.progress) == len(commit.rows) == 1


def test_a_writer_whose_node_has_gone_does_not_commit_the_batch_left_in_its_socket(tmp_path):
    load(tmp_path)
    batch = Batch(records.packer())
    batch.add([Put("t", "k", 1)])
    frame = records.packer().pack(batch.encode())
    ours, theirs = socket.socketpair()
    with ours:
        ours.sendall(records.FRAME_LENGTH.pack(len(frame)) + frame)
    with theirs:
        subprocess.run(
            [sys.executable, "-m", "broker.store.helper", "write", tmp_path], stdin=theirs, check=True
        )
    assert load(tmp_path).tables == {}
