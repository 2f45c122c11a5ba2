"""The trie, the route cache and the retained tree, each against a naive model."""

from hypothesis import given
from hypothesis import strategies as st

from broker.config import load_settings
from broker.mqtt.packets import Message, Options
from broker.routing import table as table_module
from broker.routing.queue import Queue
from broker.routing.replay import Replay
from broker.routing.retained import RetainedTree
from broker.routing.table import Table
from broker.routing.trie import Trie
from broker.telemetry import Counters

ZONE = load_settings().default_zone
WORDS = ["a", "b", "", "$s"]
topics = st.lists(st.sampled_from(WORDS), min_size=1, max_size=3).map("/".join).filter(bool)
filters = (
    st.tuples(st.lists(st.sampled_from([*WORDS, "+"]), max_size=3), st.sampled_from([[], ["#"]]))
    .map(lambda parts: "/".join(parts[0] + parts[1]))
    .filter(bool)
)


def naive(topic_filter, topic):
    def levels_match(wanted, levels):
        if wanted == ["#"]:
            return True
        if not wanted or not levels:
            return wanted == levels
        return wanted[0] in ("+", levels[0]) and levels_match(wanted[1:], levels[1:])

    hidden = topic[0] == "$" and topic_filter[0] in "+#"
    return not hidden and levels_match(topic_filter.split("/"), topic.split("/"))


@given(st.sets(filters, max_size=30), st.sets(filters, max_size=30), st.lists(topics, max_size=20))
def test_the_trie_agrees_with_a_naive_matcher(kept, removed, names):
    trie = Trie()
    for text in sorted(kept | removed):
        trie.set(text, text)
    for text in sorted(removed - kept):
        trie.remove(text)
    for topic in names:
        assert sorted(trie.match(topic)) == sorted(text for text in kept if naive(text, topic))
    for text in kept:
        trie.remove(text)
    assert trie.nodes == 0


steps = st.tuples(
    st.sampled_from(["add", "add", "drop", "sweep"]), st.integers(0, 2), filters, st.integers(0, 2)
)


@given(st.lists(steps, max_size=40), st.lists(topics, min_size=1, max_size=4))
def test_a_cached_route_is_never_out_of_date(changes, names):
    table, queues = Table(), [Queue(f"c{n}", ZONE, Counters()) for n in range(3)]
    model = {}
    for action, who, text, qos in changes:
        if action == "add":
            table.subscribe(queues[who], text, Options(qos))
            model[who, text] = qos
        elif action == "sweep":
            table.sweep()
        elif model:
            who, text = sorted(model)[len(text) % len(model)]
            assert table.unsubscribe(queues[who], text)
            del model[who, text]
        for topic in names:
            matching = sorted((qos, who) for (who, text), qos in model.items() if naive(text, topic))
            found = [
                (queues.index(q), form.qos) for form, takers in table.route(topic).branches for q in takers
            ]
            assert sorted(found) == sorted({who: qos for qos, who in matching}.items())
    assert table.subscriptions == len(model)


def test_a_subscribe_elsewhere_does_not_rebuild_a_route():
    table, queue = Table(), Queue("c", ZONE, Counters())
    table.subscribe(queue, "a/#", Options(0))
    route = table.route("a/b")
    table.subscribe(queue, "z/#", Options(0))
    assert table.route("a/b") is route


def test_the_route_cache_is_bounded_and_lets_go_of_stale_routes(monkeypatch):
    monkeypatch.setattr(table_module, "CACHE_WEIGHT", 100_000)
    table = Table()
    for number in range(5000):
        table.route(f"t/{number}")
    assert 50 < len(table.routes) < 200
    table.subscribe(Queue("c", ZONE, Counters()), "x", Options(0))
    table.sweep()
    table.route("t/4999")
    table.sweep()
    assert list(table.routes) == ["t/4999"]


@given(
    st.sets(topics, max_size=25), filters, st.lists(st.tuples(st.sampled_from("sdln"), topics), max_size=60)
)
def test_a_replay_gives_each_old_value_once_and_never_after_a_newer_message(retained, text, events):
    tree = RetainedTree()
    for topic in sorted(retained):
        tree.set(Message.make(topic, b"old"), "")
    replay, replayed, overtaken, replaced = Replay(tree, text), [], set(), set()

    def take(value):
        if value is not None:
            assert value.message.payload == b"old" and value.message.topic not in overtaken
            replayed.append(value.message.topic)

    for event, topic in events:
        if event == "s":
            tree.set(Message.make(topic, b"new"), "")
        elif event == "d":
            tree.delete(topic)
        elif event == "l":
            found = tree.find(topic)
            take(found[1] if found and naive(text, topic) and replay.overtake(*found) else None)
        elif replay.has_more:
            take(replay.step())
        if event != "n":
            overtaken.add(topic)
        if event in "sd":
            replaced.add(topic)
    while replay.has_more:
        take(replay.step())
    matching = {topic for topic in retained if naive(text, topic)}
    assert len(replayed) == len(set(replayed))
    assert matching - replaced <= set(replayed) <= matching
