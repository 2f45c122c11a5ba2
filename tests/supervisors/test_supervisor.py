"""Strategies, restart types, the budget, dynamic children and the order of a stop."""

import itertools
import random

import pytest

from supervisors import Child, Restart, RestartBudgetError, StartChild, Strategy, Supervisor
from tests.supervisors.actors import (
    Probe,
    WaitingProbe,
    burn,
    crash,
    run_until,
    seen,
    settle,
    start,
    supervise,
)


class Lingering(Probe):
    def on_shutdown(self):
        self.log.append(f"asked {self.ref}")


def failing_on(lives, error=OSError):
    """An actor whose `on_start` fails in these lives, counted from 0."""
    life = itertools.count()

    class Failing(Probe):
        def on_start(self):
            if next(life) in lives:
                raise error("cannot start")
            super().on_start()

    return Failing


def children(names, log, actor=Probe, **options):
    return [Child(name, actor, (log,), **options) for name in names]


@pytest.fixture
def log():
    return []


def test_children_start_in_order_and_stop_in_reverse(system, log):
    branch = Supervisor.spec("branch", Strategy.ONE_FOR_ONE, children("bc", log, WaitingProbe))
    top, *_ = supervise(*children("a", log), branch, *children("d", log))
    assert log == ["start a", "start b", "start c", "start d"]
    assert top.stop()
    assert log[4:] == ["stop d", "stop c", "stop b", "stop a"]
    assert not system.refs


def test_a_child_that_cannot_start_fails_the_start_and_leaves_nothing(system, log):
    with pytest.raises(OSError, match="cannot start"):
        supervise(*children("a", log), *children("b", log, failing_on({0})), *children("c", log))
    assert log == ["start a", "fail b", "fail a"]
    assert not system.refs


@pytest.mark.parametrize("kind", [Probe, WaitingProbe])
@pytest.mark.parametrize(
    ("strategy", "expected"),
    [
        (Strategy.ONE_FOR_ONE, "fail b, start b"),
        (Strategy.REST_FOR_ONE, "fail b, stop d, stop c, start b, start c, start d"),
        (Strategy.ONE_FOR_ALL, "fail b, stop d, stop c, stop a, start a, start b, start c, start d"),
    ],
)
def test_the_strategy_says_who_restarts(system, log, kind, strategy, expected):
    _, *refs = supervise(*children("abcd", log, kind), strategy=strategy)
    refs[1].send(crash)
    settle()
    assert ", ".join(log[4:]) == expected
    assert [ref.ask(1) for ref in refs] == [1] * 4
    assert system.restarts == {"actor": expected.count("start")}


@pytest.mark.parametrize(
    ("restart", "after_crash", "after_exit"),
    [(Restart.PERMANENT, True, True), (Restart.TRANSIENT, True, False), (Restart.TEMPORARY, False, False)],
)
def test_the_restart_type_says_when(log, restart, after_crash, after_exit):
    top, crashing, leaving = supervise(*children("ab", log, restart=restart))
    crashing.send(crash)
    leaving.send(lambda actor: actor.exit())
    settle()
    assert (crashing.actor is not None, leaving.actor is not None) == (after_crash, after_exit)
    assert len(top.actor.children) == after_crash + after_exit


def test_a_group_restart_brings_back_transient_siblings_and_not_temporary_ones():
    specs = [Child(restart.value, Probe, restart=restart) for restart in Restart]
    _, permanent, transient, temporary = supervise(*specs, strategy=Strategy.ONE_FOR_ALL)
    permanent.send(crash)
    settle()
    assert (transient.ask(1), transient.restarts, temporary.is_alive()) == (1, 1, False)


def test_the_crash_of_a_temporary_child_disturbs_no_sibling():
    specs = Child("a", Probe), Child("b", Probe, restart=Restart.TEMPORARY)
    _, sibling, temporary = supervise(*specs, strategy=Strategy.ONE_FOR_ALL, max_restarts=0)
    temporary.send(crash)
    settle()
    assert (sibling.ask(1), sibling.restarts) == (1, 0)


def test_two_crashes_at_once_restart_a_group_once(log):
    _, *refs = supervise(*children("abc", log), strategy=Strategy.ONE_FOR_ALL)
    refs[0].send(crash)
    refs[2].send(crash)
    settle()
    assert [ref.restarts for ref in refs] == [1, 1, 1]


def test_the_default_budget_allows_ten_restarts_and_not_eleven():
    top, ref = supervise(Child("worker", Probe))
    watcher = start("watcher")
    watcher.ask(lambda actor: actor.monitor(top))
    for _ in range(10):
        ref.send(crash)
    assert ref.ask(1) == 1
    ref.send(crash)
    settle()
    [down] = seen(watcher)
    assert isinstance(down.cause, RestartBudgetError)
    assert str(down.cause) == "11 restarts within 10 s, the last of 'worker'"
    assert not ref.is_alive()


def test_old_crashes_and_kills_do_not_count_against_the_budget():
    _, ref = supervise(Child("worker", Probe), max_restarts=1, period=0.005)
    for _ in range(3):
        burn(0.006)
        ref.send(crash)
        ref.ask(1)
        ref.kill()
        ref.ask(1)
    assert ref.restarts == 6


def test_a_spent_budget_escalates_and_the_whole_branch_starts_afresh(system, log):
    spec = Supervisor.spec("branch", Strategy.ONE_FOR_ONE, children("ab", log), max_restarts=0)
    _, branch, outsider = supervise(spec, Child("outsider", Probe))
    old = system.whereis("a")
    old.send(crash)
    settle()
    assert log[2:] == ["fail a", "fail b", "start a", "start b"]
    assert (branch.restarts, outsider.restarts, old.is_alive()) == (1, 0, False)
    assert system.whereis("a").ask(1) == 1


@pytest.mark.parametrize("error", [OSError, SystemExit])
def test_a_failed_restart_is_tried_again_before_later_siblings_start(log, error):
    specs = *children("a", log, failing_on({1, 2}, error)), *children("b", log)
    _, ref, _ = supervise(*specs, strategy=Strategy.REST_FOR_ONE)
    ref.send(crash)
    assert ref.ask(1) == 1
    assert log[2:] == ["fail a", "stop b", "fail a", "fail a", "start a", "start b"]


def test_a_child_that_never_starts_again_spends_the_budget():
    top, ref = supervise(Child("worker", failing_on(range(1, 100))))
    ref.send(crash)
    settle()
    assert top.last_crash.cause.startswith("RestartBudgetError")


def test_dynamic_children_are_supervised_and_then_forgotten(system):
    class Counting(Supervisor):
        def on_child_gone(self, ref):
            gone.append(ref)

    gone = []
    top = start("top", Counting)
    refs = [top.ask(StartChild(Child(f"c{n}", Probe, restart=Restart.TRANSIENT))) for n in range(50)]
    for ref in refs[:5]:
        ref.send(crash)
    assert [ref.stop() for ref in refs] == [True] * 50
    settle()
    assert [ref.restarts for ref in refs[:6]] == [1, 1, 1, 1, 1, 0]
    assert (gone, top.actor.children, list(system.refs)) == (refs, {}, ["top"])


def test_a_dynamic_child_that_cannot_start_costs_the_supervisor_nothing():
    top, sender = supervise(Child("sender", Probe))
    requests = [StartChild(Child("bad", failing_on({0, 1}))), StartChild(Child("sender", Probe))]
    with pytest.raises(OSError, match="cannot start"):
        top.ask(requests[0])
    sender.send(lambda _: [top.send(request) for request in requests])
    settle()
    assert [notice.message for notice in sender.actor.undelivered] == requests
    assert list(top.actor.children) == [sender]


def test_a_flood_of_exits_leaves_room_to_start_a_child():
    top, *refs = supervise(*(Child(str(n), Probe, restart=Restart.TEMPORARY) for n in range(10_001)))
    for ref in refs:
        ref.send(Probe.exit)
    late = start("starter").ask(lambda _: top.ask(StartChild(Child("late", Probe)), block=False))
    assert late.get().ask(1) == 1


def test_a_child_may_finish_its_work_and_the_next_waits_for_it(log):
    top, _, lingering = supervise(*children("a", log), *children("b", log, Lingering))
    stopped = top.stop(block=False)
    settle()
    assert log[2:] == ["asked b"]
    with pytest.raises(RuntimeError, match="is stopping"):
        top.ask(StartChild(Child("late", Probe)))
    lingering.send(Probe.exit)
    assert stopped.get()
    assert log[2:] == ["asked b", "stop b", "stop a"]


def test_a_child_that_does_not_stop_in_time_is_killed(log):
    top, _, lingering = supervise(*children("a", log), *children("b", log, Lingering, shutdown=0.01))
    assert top.stop()
    assert log[2:] == ["asked b", "fail b", "stop a"]
    assert lingering.last_crash.cause == "Killed: killed for not stopping in 0.01 s"


def test_children_can_be_stopped_all_at_once(log):
    together = type("Together", (Supervisor,), {"stops_together": True})
    top = start("top", together, Strategy.ONE_FOR_ONE, children("abc", log, Lingering))
    top.stop(block=False)
    settle()
    assert log[3:] == ["asked c", "asked b", "asked a"]


def test_children_end_with_a_supervisor_whatever_hooks_it_overrides(system, log):
    forgetful = type("Forgetful", (Supervisor,), {"on_failure": lambda *_: None})
    start("top", forgetful, Strategy.ONE_FOR_ONE, children("ab", log)).kill()
    assert log[2:] == ["fail b", "fail a"]
    assert not system.refs


@pytest.mark.parametrize("strategy", Strategy)
@pytest.mark.parametrize("seed", range(10))
def test_a_storm_of_crashes_loses_doubles_and_reorders_nothing_else(system, log, strategy, seed):
    chance = random.Random(seed)
    specs = *children("ab", log), *children("cd", log, WaitingProbe)
    top, *refs = supervise(*specs, strategy=strategy, max_restarts=1000)
    sent, handled = {ref: [] for ref in refs}, {ref: [] for ref in refs}
    for n in range(200):
        ref, dice = chance.choice(refs), chance.random()
        if dice < 0.1:
            ref.send(chance.choice([crash, Probe.exit]))
        elif dice < 0.15:
            ref.kill()
        elif dice < 0.2:
            ref.ask("a pause for the loop")
        else:
            sent[ref].append(n)
            ref.send(lambda actor, n=n: handled[actor.ref].append(n))
    run_until(lambda: handled == sent)
    settle()
    assert top.stop()
    assert not system.refs
    for name in "abcd":
        lives = [line.startswith("start") for line in log if line.endswith(f" {name}")]
        assert lives == [True, False] * (len(lives) // 2)
