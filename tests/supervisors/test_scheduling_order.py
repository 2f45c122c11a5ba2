"""Who runs next."""

import time

from supervisors import SETTLED, Actor, handles
from supervisors._system import GROUP, SCALE_SPAN, WIDE
from tests.supervisors.actors import run_until


class Runner(Actor):
    def on_receive(self, message):
        message()


def test_an_actor_woken_by_a_message_runs_before_a_long_backlog():
    order, woken = [], Runner.start()
    Runner.start().signal(lambda: woken.send(lambda: order.append("woken")))
    for _ in range(4 * GROUP):
        Runner.start().signal(lambda: order.append("backlog"))
    run_until(lambda: len(order) == 4 * GROUP + 1)
    assert order[-1] == "backlog"


def test_two_actors_that_keep_waking_each_other_starve_nobody():
    done, pair = [], [Runner.start(), Runner.start()]

    def volley(side):
        if len(done) < 4 * GROUP:
            pair[side].send(lambda: volley(1 - side))

    pair[0].signal(lambda: volley(1))
    for _ in range(4 * GROUP):
        Runner.start().signal(lambda: done.append(True))
    run_until(lambda: len(done) == 4 * GROUP)
    assert pair[1].messages > 0


def test_every_one_of_a_wide_wake_gets_its_turn():
    done, many = [], [Runner.start() for _ in range(2 * WIDE)]
    Runner.start().send(lambda: [ref.send(lambda ref=ref: done.append(ref)) for ref in many])
    run_until(lambda: len(done) == len(many))
    assert done == many


def test_a_turn_has_no_end_hook_only_if_every_handler_says_that_it_is_settled():
    ends = []

    class Echo(Actor):
        @handles(bool)
        def _echo(self, settled):
            return SETTLED if settled else None

        def on_turn_end(self):
            ends.append(self.ref.messages)

    ref = Echo.start()
    for turn in ([True, True], [False, True]):
        for message in turn:
            ref.send(message)
        run_until(lambda: ref.box is None)
    assert ends == [2]


def test_time_without_a_cpu_lowers_the_scale():
    ref = Runner.start()
    ref.send(lambda: time.sleep(6 * SCALE_SPAN))
    run_until(lambda: ref.messages)
    assert ref.system.cpu_scale < 0.5
