import socket

import gevent
import pytest

from supervisors import Watch
from tests.supervisors.actors import PATIENCE, WaitingProbe, run_until, seen, settle, start


@pytest.fixture
def pair():
    near, far = socket.socketpair()
    with near, far:
        yield near, far


@pytest.fixture
def watch(pair):
    watches = []

    def make(ref, message, **options):
        watches.append(Watch(ref, pair[0].fileno(), message, **options))
        watches[-1].start()
        return watches[-1]

    yield make
    for each in watches:
        each.close()


def poll():
    for _ in range(3):
        gevent.sleep(0.001)


def test_readiness_is_reported_for_as_long_as_there_is_something_to_read(pair, watch):
    near, far = pair
    ref = start("reader")
    watch(ref, lambda actor: actor.seen.append(near.recv(1, socket.MSG_DONTWAIT)))
    far.send(b"abc")
    run_until(lambda: len(seen(ref)) == 3)
    poll()
    assert seen(ref) == [b"a", b"b", b"c"]


def test_a_stopped_watch_is_silent_until_it_is_started(pair, watch):
    ref = start("reader")
    reading = watch(ref, "readable")
    reading.stop()
    pair[1].send(b"x")
    poll()
    assert seen(ref) == []
    reading.start()
    assert run_until(lambda: seen(ref))[0] == "readable"


def test_a_closed_watch_cannot_be_started(watch):
    ref = start("writer")
    writing = watch(ref, "writable", write=True)
    assert run_until(lambda: seen(ref))[0] == "writable"
    writing.close()
    settle()
    count = ref.messages
    writing.start()
    poll()
    assert (ref.messages, writing.active) == (count, False)


def test_an_actor_that_is_behind_has_one_notice_waiting(pair, watch):
    ref = start("behind", WaitingProbe)
    ref.send(lambda _: gevent.sleep(PATIENCE))
    watch(ref, "readable")
    pair[1].send(b"x")
    run_until(lambda: ref.messages and ref.mail(1))
    poll()
    assert [mail.message for mail in ref.mail(10)] == ["readable"]


def test_a_watch_whose_actor_is_gone_stops_itself(pair, watch):
    ref = start("reader")
    reading = watch(ref, "readable")
    ref.kill()
    pair[1].send(b"x")
    run_until(lambda: not reading.active)


def test_sockets_of_one_poll_are_served_in_the_order_in_which_they_became_ready():
    order, pairs = [], [socket.socketpair() for _ in range(5)]
    watches = [
        Watch(start(f"reader {n}"), near.fileno(), lambda _, near=near: order.append(near.recv(1)[0]))
        for n, (near, _) in enumerate(pairs)
    ]
    for each in watches:
        each.start()
    poll()
    for number in (3, 0, 4, 1, 2):
        pairs[number][1].send(bytes([number]))
    run_until(lambda: len(order) == 5)
    for each in (*watches, *(end for ends in pairs for end in ends)):
        each.close()
    assert order == [3, 0, 4, 1, 2]
