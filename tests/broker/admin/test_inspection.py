"""Ranking, the tree, and one actor in detail."""

import json
import random

import pytest

from broker.admin import history
from broker.cli.api import Refused, segment
from tests.support.node import weirmq
from tests.support.waiting import wait_until


def names(rows):
    return [row["name"] for row in rows]


def overload(rig, name, note=None):
    ref = rig.add(name)
    for _ in range(3000):
        ref.tell(rig.job(0.01, note))
    return ref


def test_an_actor_with_more_work_than_it_can_do_is_first_by_mailbox_and_by_cpu(rig):
    for number in range(20):
        rig.add(f"quiet:{number}").tell(rig.job())
    overload(rig, "swamped")
    done = weirmq("top", "--once", "--json", "--sort", "mailbox", "--data-dir", rig.data_dir)
    first = json.loads(done.stdout)["actors"][0]
    assert (first["name"], first["state"]) == ("swamped", "runnable")
    assert 0 < first["mailbox"] <= first["mailbox_peak"] <= 3000
    assert first["mailbox_age"] > 0
    assert rig.api.get("top", sort="cpu")["actors"][0]["name"] == "swamped"


def test_a_rate_is_of_the_present_and_not_of_a_busy_past(rig):
    past = rig.add("past")
    for _ in range(2000):
        past.tell(rig.job())
    past.ask(rig.job(0.2))
    overload(rig, "present")
    for sort, field in [("cpu", "cpu_percent"), ("messages", "message_rate")]:
        first, second = rig.api.get("top", sort=sort, kind="worker")["actors"]
        assert (first["name"], second["name"], second[field]) == ("present", "past", 0)


def test_pages_of_a_ranking_made_in_slices_agree_with_one_plain_sort(rig):
    chance = random.Random(1)
    queues = {f"w{number}": chance.randrange(50) for number in range(900)}
    for name, queue in queues.items():
        rig.add(name, {"queue": queue})
    query = {"kind": "worker", "limit": 350}
    for sort, wanted in [
        (None, list(queues)),
        ("name", sorted(queues)),
        ("queue", sorted(queues, key=queues.get, reverse=True)),
    ]:
        pages = [rig.api.request("GET", "actors", query | {"sort": sort, "page": n}) for n in (1, 2, 3, 4)]
        assert [name for rows, _ in pages for name in names(rows)] == wanted
        assert {headers["X-Total-Count"] for _, headers in pages} == {"900"}


def test_the_command_line_fetches_every_page(rig, monkeypatch):
    monkeypatch.setattr("broker.cli.api._PAGE", 2)
    for number in range(5):
        rig.add(f"w{number}")
    assert names(rig.api.get_all("actors", kind="worker")) == ["w0", "w1", "w2", "w3", "w4"]


def test_filters_choose_by_kind_by_client_and_by_any_part(rig):
    rig.add("one", {"client_id": "Pump-1"})
    rig.add("two", {"client_id": "pump-10"})
    assert names(rig.api.get("actors", kind="supervisor")) == ["node", "workers"]
    assert names(rig.api.get("actors", client_id="Pump-1")) == ["one"]
    assert names(rig.api.get("actors", match="PUMP")) == ["one", "two"]
    assert names(rig.api.get("actors", match="work", kind="worker")) == ["one", "two"]


def test_the_tree_counts_the_children_that_it_does_not_list(rig):
    for number in range(30):
        rig.add(f"w{number}", {"queue": number, "memory": 10})
    root = rig.api.get("tree", children=5)
    admin, workers = root["children"]
    assert (admin["name"], len(workers["children"]), workers["more"]) == ("admin", 5, 25)
    for totals, actors in [(root["totals"], 33), (workers["totals"], 31), (root["kinds"]["worker"], 30)]:
        assert (totals["actors"], totals["queue"], totals["memory"]) == (actors, 435, 300)
    assert names(rig.api.get("tree", children=0)["children"]) == ["workers"]


def test_waiting_mail_is_listed_and_its_payload_only_on_request(rig):
    overload(rig, "swamped", note=b"private")
    plain = rig.api.get("actors/swamped", mail=3)
    assert [mail["type"] for mail in plain["mail"]] == ["Job"] * 3
    assert all(mail["age"] > 0 for mail in plain["mail"])
    assert "private" not in json.dumps(plain)
    assert "note=b'private'" in rig.api.get("actors/swamped", payloads=True)["mail"][0]["payload"]
    assert "private" in weirmq("actors", "show", "swamped", "--payloads", "--data-dir", rig.data_dir).stdout


def test_a_crash_is_shown_with_its_message_and_its_cause(rig):
    rig.add("frail").tell(rig.job(fails=True))
    wait_until(lambda: rig.api.get("actors/frail")["restarts"] == 1)
    crash = rig.api.get("actors/frail")["last_crash"]
    assert (crash["message"], crash["cause"]) == ("Job", "ValueError: no such luck")
    assert "in work" in crash["traceback"]


@pytest.fixture
def quick_history(monkeypatch):
    monkeypatch.setattr(history, "PERIOD", 0.05)


def test_an_actor_that_is_looked_at_gains_a_history(quick_history, rig):
    overload(rig, "swamped")

    def points():
        found = rig.api.get("actors/swamped")["history"]
        return found if len(found) >= 3 else None

    oldest, *_, newest = wait_until(points)
    assert oldest["age"] > newest["age"]
    assert oldest["mailbox"] > newest["mailbox"] > 0


def test_history_is_kept_for_a_bounded_number_of_actors(rig):
    refs = [rig.add(f"w{number}") for number in range(history.MOST_ACTORS + 1)]
    kept = history.History()
    kept.follow(refs)
    wait_until(lambda: kept.record() or kept.of(refs[-1]))
    assert kept.of(refs[0]) == []


def test_any_name_can_be_shown_and_killed(rig):
    name = "a/b?c#d%2F ü/kill"
    rig.add(name)
    rig.api.post(f"actors/{segment(name)}/kill")
    wait_until(lambda: rig.api.get(f"actors/{segment(name)}")["restarts"] == 1)


def test_the_root_is_not_killed(rig):
    with pytest.raises(Refused, match="stop the node instead") as refusal:
        rig.api.post("actors/node/kill")
    assert refusal.value.code == "conflict"


def test_an_actor_that_cannot_describe_itself_hides_no_other(rig):
    rig.add("mute", gauges=42)
    rig.add("fine", {"queue": 1})
    assert names(rig.api.get("top", sort="queue", kind="worker")["actors"]) == ["fine", "mute"]
