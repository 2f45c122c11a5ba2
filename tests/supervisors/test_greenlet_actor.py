import gevent
import pykka
import pytest
from gevent.event import Event

from supervisors import Child
from tests.supervisors.actors import PATIENCE, WaitingProbe, crash, run_until, seen, settle, start, supervise


def test_a_waiting_handler_holds_up_its_own_mail_and_nobody_elses():
    ref, other, gate = start("waiting", WaitingProbe), start("other"), Event()
    ref.send(lambda actor: actor.seen.append(gate.wait()))
    ref.send("next")
    assert other.ask(1) == 1
    assert ref.actor.seen == []
    gate.set()
    assert seen(ref) == [True, "next"]


def test_a_handler_can_ask_another_actor():
    ref, other = start("waiting", WaitingProbe), start("other")
    assert ref.ask(lambda _: other.ask(2) * 3) == 6


def test_waiting_is_neither_cpu_time_nor_a_long_turn(system):
    ref = start("waiting", WaitingProbe)
    ref.send(lambda _: gevent.sleep(PATIENCE))
    gevent.sleep(0)
    run_until(lambda: ref.messages)
    cpu, longest = ref.cpu, system.longest_turn
    gevent.sleep(0.02)
    assert (ref.cpu, system.longest_turn, ref.figures().state) == (cpu, longest, "runnable")


def test_mail_sent_after_a_wait_or_from_a_task_has_its_sender():
    ref, gone = start("waiting", WaitingProbe), start("gone")
    gone.stop()
    ref.ask(lambda actor: (gevent.sleep(0.001), gone.send(1), actor.spawn(gone.send, 2).join()))
    gone.send("from nobody")
    settle()
    assert [notice.message for notice in ref.actor.undelivered] == [1, 2]


def test_a_kill_interrupts_a_wait_answers_its_caller_and_keeps_the_rest():
    _, ref = supervise(Child("waiting", WaitingProbe))
    stuck = ref.ask(lambda _: gevent.sleep(10 * PATIENCE), block=False)
    ref.send("next")
    run_until(lambda: ref.messages)
    ref.kill()
    with pytest.raises(pykka.ActorDeadError):
        stuck.get(timeout=PATIENCE)
    assert seen(ref) == ["next"]


def test_a_kill_during_a_slow_shutdown_completes_the_stop():
    class Slow(WaitingProbe):
        def on_shutdown(self):
            gevent.sleep(10 * PATIENCE)

    ref = start("slow", Slow)
    stopped = ref.stop(block=False)
    run_until(lambda: ref.messages)
    ref.kill()
    assert stopped.get(timeout=PATIENCE)
    gevent.sleep(0)


@pytest.mark.parametrize("end", [lambda ref: ref.stop(), lambda ref: ref.kill(), lambda ref: ref.send(crash)])
def test_tasks_end_with_the_life(end):
    ref = start("waiting", WaitingProbe)
    task = ref.ask(lambda actor: actor.spawn(gevent.sleep, 10 * PATIENCE))
    end(ref)
    assert isinstance(task.get(timeout=PATIENCE), gevent.GreenletExit)


def test_a_task_that_kills_its_own_actor_ends_at_its_next_wait():
    ref, steps = start("waiting", WaitingProbe), []
    task = ref.ask(lambda actor: actor.spawn(lambda: (ref.kill(), steps.append(1), Event().wait())))
    assert isinstance(task.get(timeout=PATIENCE), gevent.GreenletExit)
    assert steps == [1]


def test_an_error_in_a_task_crashes_the_actor():
    _, ref = supervise(Child("waiting", WaitingProbe))
    ref.ask(lambda actor: actor.spawn(crash, actor))
    run_until(lambda: ref.restarts)
    assert ref.last_crash.cause == "ValueError: on purpose"


def test_a_task_can_make_an_idle_actor_exit():
    log, gate = [], Event()
    ref = start("waiting", WaitingProbe, log)
    ref.ask(lambda actor: actor.spawn(lambda: (gate.wait(), actor.exit())))
    settle()
    gate.set()
    run_until(lambda: not ref.is_alive())
    assert log == ["start waiting", "stop waiting"]
