"""What each value of `mqueue_overflow` does with a full queue."""

import pytest

from tests.support.client import ClosedError, numbers, unique
from tests.support.node import listener
from tests.support.waiting import wait_until
from tests.support.wire import V311, Kind

POLICIES = ("drop_oldest", "drop_newest", "block", "reject", "end_session")
SETTINGS = {
    key: value
    for policy in POLICIES
    for key, value in listener(policy, zone={"mqueue_overflow": policy, "max_mqueue_len": 10}).items()
}
QUOTA_EXCEEDED = 0x97


def away(node, policy):
    """The id of a session that has left, and that is subscribed to the topic of that name."""
    name = unique()
    node.connect(name, listener=policy, durable=True).subscribe(name, 2).disconnect()
    return name


def stuck(node, policy, durable):
    """A connected subscriber whose window is shut by one message, which is returned too."""
    name = unique()
    client = node.connect(name, listener=policy, durable=durable, receive_maximum=1).subscribe(name, 1)
    node.connect().publish(name, "first", 1)
    return client, client.receive(ack=False)


def take_all(node, name, policy, count):
    client = node.connect(name, listener=policy, durable=True)
    payloads = client.payloads(count)
    assert client.drain() == []
    return payloads


def reasons(answers):
    return [answer.reason for answer in answers]


def dropped(node):
    return node.counters()["dropped"]["queue_full"]


@pytest.mark.parametrize(("policy", "kept"), [("drop_oldest", numbers(10, 15)), ("drop_newest", numbers(10))])
def test_a_drop_is_counted_and_logged_and_a_crash_does_not_undo_it(start_node, policy, kept):
    node = start_node(SETTINGS)
    name, other = away(node, policy), away(node, policy)
    for topic in (name, other):
        assert reasons(node.connect().publish_all(topic, numbers(25), 1)) == [0] * 25
    assert dropped(node) == 30
    node.wait_for_log("dropped", name, "queue_full")
    assert take_all(node, other, policy, 10) == kept
    assert node.actors(kind="connection", client_id=other)[0]["dropped"] == 15
    assert take_all(node.restart(kill=True), name, policy, 10) == kept


@pytest.mark.parametrize("qos", [1, 2])
@pytest.mark.parametrize("policy", ["reject", "block"])
def test_what_an_absent_session_cannot_take_is_refused(tuned_node, policy, qos):
    name, before = away(tuned_node, policy), dropped(tuned_node)
    bystander, publisher = tuned_node.connect().subscribe(name), tuned_node.connect()
    assert reasons(publisher.publish_all(name, numbers(20), qos)) == [0] * 10 + [QUOTA_EXCEEDED] * 10
    with pytest.raises(ClosedError):
        tuned_node.connect(version=V311).publish(name, "refused", qos)
    assert [message.payload for message in bystander.drain()] == numbers(10)
    assert take_all(tuned_node, name, policy, 10) == numbers(10)
    assert publisher.publish(name, "room again", qos).reason == 0
    assert dropped(tuned_node) == before


@pytest.mark.parametrize("policy", ["reject", "block"])
def test_a_qos_0_message_for_a_full_queue_is_dropped_and_counted(tuned_node, policy):
    name, before = away(tuned_node, policy), dropped(tuned_node)
    tuned_node.connect().publish_all(name, numbers(14))
    wait_until(lambda: dropped(tuned_node) == before + 4)
    assert take_all(tuned_node, name, policy, 10) == numbers(10)


@pytest.mark.parametrize("durable", [False, True])
def test_reject_refuses_for_a_connected_subscriber_too(tuned_node, durable):
    subscriber, first = stuck(tuned_node, "reject", durable)
    answers = tuned_node.connect().publish_all(first.topic, numbers(12), 1)
    assert reasons(answers) == [0] * 10 + [QUOTA_EXCEEDED] * 2
    subscriber.acknowledge(first)
    assert subscriber.payloads(10) == numbers(10)


@pytest.mark.parametrize("durable", [False, True])
def test_block_holds_the_ack_until_the_subscriber_makes_room(tuned_node, version, durable):
    subscriber, first = stuck(tuned_node, "block", durable)
    publisher = tuned_node.connect(version=version)
    publisher.send(*(publisher.encode(first.topic, payload, 1) for payload in numbers(100)))
    publisher.settle(10, 1)
    assert tuned_node.actors(kind="connection", client_id=publisher.client_id)[0]["state"] == "blocked"
    publisher.ping()
    assert publisher.take(Kind.PUBACK) == []
    subscriber.acknowledge(first)
    assert subscriber.payloads(100) == numbers(100)
    assert reasons(publisher.settle(90, 1)) == [0] * 90


@pytest.mark.parametrize(("durable", "reason"), [(True, QUOTA_EXCEEDED), (False, 0)])
def test_a_blocked_publisher_is_answered_when_the_subscriber_leaves(tuned_node, durable, reason):
    subscriber, first = stuck(tuned_node, "block", durable)
    publisher = tuned_node.connect()
    publisher.send(*(publisher.encode(first.topic, payload, 1) for payload in numbers(12)))
    publisher.settle(10, 1)
    subscriber.drop()
    assert reasons(publisher.settle(2, 1)) == [reason] * 2


def test_end_session_shows_the_gap_to_an_absent_client(tuned_node):
    name = away(tuned_node, "end_session")
    assert reasons(tuned_node.connect().publish_all(name, numbers(11), 1)) == [0] * 11
    tuned_node.wait_for_log("ended the session", name)
    back = tuned_node.connect(name, listener="end_session", durable=True)
    assert (back.connack.session_present, back.drain()) == (False, [])


def test_end_session_closes_a_connected_client(tuned_node):
    subscriber, first = stuck(tuned_node, "end_session", durable=True)
    tuned_node.connect().publish_all(first.topic, numbers(11), 1)
    assert subscriber.wait_closed() == QUOTA_EXCEEDED
    assert not tuned_node.connect(first.topic, listener="end_session", durable=True).connack.session_present


@pytest.mark.parametrize("connected", [False, True])
def test_a_session_that_was_ended_for_its_gap_stays_ended_after_a_crash(start_node, connected):
    node = start_node(SETTINGS)
    name = stuck(node, "end_session", durable=True)[1].topic if connected else away(node, "end_session")
    node.connect().publish_all(name, numbers(11), 1)
    node.restart(kill=True)
    assert not node.connect(name, listener="end_session", durable=True).connack.session_present
