"""What a crash costs, and who hears of it."""

import gevent
import pykka
import pytest

from supervisors import Child, Down, Killed, Restart
from tests.supervisors.actors import (
    Probe,
    WaitingProbe,
    crash,
    raising,
    run_until,
    seen,
    settle,
    start,
    supervise,
)

pytestmark = pytest.mark.parametrize("kind", [Probe, WaitingProbe])


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


any_error = pytest.mark.parametrize(
    "error", [ValueError, SystemExit, gevent.Timeout, gevent.GreenletExit, Unprintable]
)


def test_the_ref_and_mailbox_outlive_a_crash_and_the_sender_is_told(kind):
    _, sender, ref = supervise(Child("sender", Probe), Child("worker", kind))
    first_life = ref.actor
    sender.send(lambda _: [ref.send(each) for each in (1, 2, crash, 3, 4)])
    settle()
    assert (first_life.seen, seen(ref)) == ([1, 2], [3, 4])
    assert [(n.message, n.receiver, n.crashed) for n in sender.actor.undelivered] == [(crash, ref, True)]


def test_a_kill_loses_no_mail_and_a_proxy_outlives_it(kind):
    _, ref = supervise(Child("worker", kind))
    proxy = ref.proxy()
    ref.send(1)
    ref.kill()
    assert ref.is_alive()
    ref.tell(2)
    assert proxy.seen.get() == [1, 2]
    assert ref.restarts == 1


def test_a_restart_is_not_a_stop(kind):
    _, ref = supervise(Child("worker", kind))
    ref.send(lambda actor: actor.ref.send(crash))
    assert ref.actor_stopped.wait(0.02) is False
    settle()
    assert ref.restarts == 1


@any_error
def test_any_exception_in_a_handler_hurts_that_actor_alone(kind, error):
    top, ref, other = supervise(Child("worker", kind), Child("other", kind))
    ref.send(raising(error()))
    assert (ref.ask(1), other.ask(2)) == (1, 2)
    assert (ref.restarts, other.restarts, top.last_crash) == (1, 0, None)


def test_a_base_exception_under_ask_still_answers_the_caller(kind):
    _, ref = supervise(Child("worker", kind))
    with pytest.raises(pykka.ActorDeadError) as caught:
        ref.ask(raising(SystemExit()))
    assert isinstance(caught.value.__cause__, SystemExit)


@any_error
@pytest.mark.parametrize("hook", ["on_stop", "on_failure", "on_shutdown", "on_turn_end"])
def test_any_exception_in_a_hook_hurts_that_actor_alone(kind, hook, error):
    def broken(*_):
        raise error()

    ref, other = start("broken", type("Broken", (kind,), {hook: broken})), start("other")
    if hook == "on_failure":
        ref.send(crash)
    elif hook == "on_turn_end":
        assert ref.ask(1) == 1
    else:
        assert ref.stop()
    settle()
    assert not ref.is_alive()
    assert ref.last_crash.cause.startswith(error.__name__)
    assert other.ask(1) == 1


def test_a_crash_report_names_actor_message_and_cause_but_not_the_content(kind, caplog):
    class Picky(kind):
        def on_receive(self, message):
            raise LookupError("no such thing")

    ref = start("picky", Picky)
    ref.send(b"hunter2")
    settle()
    report = ref.last_crash
    assert (report.actor, report.message, report.cause) == ("picky", "bytes", "LookupError: no such thing")
    assert "in on_receive" in report.traceback
    assert [record.crash for record in caplog.records] == [report]
    assert "actor 'picky' crashed on bytes" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize("block", [False, True], ids=["tell", "ask"])
def test_an_actor_can_kill_itself(kind, block):
    _, ref = supervise(Child("worker", kind))
    if block:
        ref.ask(lambda actor: actor.ref.kill(), block=False)
    else:
        ref.tell(lambda actor: actor.ref.kill())
    assert ref.ask(1) == 1
    assert ref.restarts == 1


def test_an_actor_can_kill_its_own_supervisor(kind):
    sender = start("sender")
    top, ref = supervise(Child("worker", kind))
    sender.ask(lambda _: ref.send("handled"))
    answers = [ref.ask(each, block=False) for each in (1, lambda _: top.kill())]
    assert pykka.get_all(answers) == [1, None]
    run_until(lambda: not top.is_alive())
    settle()
    assert not ref.is_alive()
    assert sender.actor.undelivered == []


def watched_by_probe(ref):
    watcher = start("watcher")
    watcher.ask(lambda actor: actor.monitor(ref))
    return watcher


def test_a_monitor_hears_once_of_the_end_and_not_of_restarts(kind):
    _, ref = supervise(Child("worker", kind, restart=Restart.TRANSIENT))
    watcher = watched_by_probe(ref)
    watcher.ask(lambda actor: actor.monitor(ref))
    ref.send(crash)
    settle()
    assert seen(watcher) == []
    ref.stop()
    assert seen(watcher) == [Down(ref, None)]


def test_a_monitor_is_given_the_cause(kind):
    ref = start("worker", kind)
    watcher = watched_by_probe(ref)
    ref.kill()
    watcher.ask(lambda actor: actor.monitor(ref))
    assert [type(down.cause) for down in seen(watcher)] == [Killed, pykka.ActorDeadError]


def test_demonitor_ends_the_interest(kind):
    ref = start("worker", kind)
    watcher = watched_by_probe(ref)
    watcher.ask(lambda actor: actor.demonitor(ref))
    ref.stop()
    assert seen(watcher) == []


def test_a_monitor_leaves_nothing_behind_whichever_side_ends(kind):
    lasting = start("lasting", kind)
    watched_by_probe(lasting).stop()
    brief = start("brief")
    lasting.ask(lambda actor: actor.monitor(brief))
    brief.stop()
    assert not lasting.monitors
    assert not lasting.monitored
