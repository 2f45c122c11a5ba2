"""QoS, filters and order."""

import pytest

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.node import listener
from tests.support.wire import V5, V311, Kind

SETTINGS = listener(
    "plain",
    zone={
        "max_qos_allowed": 1,
        "retain_available": "off",
        "wildcard_subscription": "off",
        "shared_subscription": "off",
        "max_subscriptions": 2,
        "max_inflight": 3,
    },
)


@pytest.mark.parametrize("published", [0, 1, 2])
def test_a_message_arrives_at_the_lower_of_the_two_qos(node, any_version, published):
    topic = unique()
    subscribers = [node.connect(version=any_version).subscribe(topic, qos) for qos in range(3)]
    node.connect(version=any_version).publish(topic, "hello", published)
    for granted, subscriber in enumerate(subscribers):
        message = subscriber.receive()
        assert (message.topic, message.payload, message.qos) == (topic, b"hello", min(published, granted))
        assert not message.dup
        assert not message.retain
        assert subscriber.drain() == []


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_a_pipelined_batch_arrives_once_and_in_order(node, version, qos):
    topic = unique()
    subscriber = node.connect(version=version).subscribe(topic, qos)
    answers = node.connect(version=version).publish_all(topic, numbers(500), qos)
    assert [answer.packet_id for answer in answers] == (list(range(1, 501)) if qos else [])
    assert subscriber.payloads(500) == numbers(500)
    assert subscriber.drain() == []


def test_order_holds_across_topics_and_qos(node):
    root = unique()
    subscriber, publisher = node.connect().subscribe(f"{root}/#", 2), node.connect()
    publisher.send(*(publisher.encode(f"{root}/{n % 7}", b"%d" % n, n % 2) for n in range(600)))
    assert subscriber.payloads(600) == numbers(600)


def test_a_qos_2_message_sent_again_before_its_release_is_routed_once(node, version):
    topic = unique()
    subscriber, publisher = node.connect().subscribe(topic), node.connect(version=version)
    for dup in (False, True):
        publisher.send(wire.publish(version, topic, "first", 2, 7, dup=dup))
        assert publisher.expect(Kind.PUBREC).reason == 0
    publisher.send(wire.ack(Kind.PUBREL, 7))
    assert publisher.expect(Kind.PUBCOMP).packet_id == 7
    publisher.send(wire.publish(version, topic, "the id again", 2, 7))
    publisher.settle(1, 2)
    assert [message.payload for message in subscriber.drain()] == [b"first", b"the id again"]


@pytest.mark.parametrize(("version", "reason"), [(V311, 0), (V5, 0x92)])
def test_a_release_of_an_unknown_packet_id_is_completed(node, version, reason):
    client = node.connect(version=version)
    client.send(wire.ack(Kind.PUBREL, 99))
    answer = client.expect(Kind.PUBCOMP)
    assert (answer.packet_id, answer.reason) == (99, reason)


def test_the_dup_flag_is_not_passed_on(node):
    topic = unique()
    subscriber = node.connect().subscribe(topic, 1)
    node.connect().publish(topic, "x", 1, dup=True)
    assert not subscriber.receive().dup


@pytest.mark.parametrize("qos", [1, 2])
def test_a_message_that_nobody_wants_is_acknowledged_as_a_success(node, qos):
    assert node.connect().publish(unique(), "x", qos).reason == 0


TOPICS = ["R", "R/", "R/a", "R/A", "R/a/b", "R//b", "R/a/b/c", "R/é 東", "R/$a"]


@pytest.mark.parametrize(
    ("topic_filter", "matches"),
    [
        ("R/a", ["R/a"]),
        ("R/", ["R/"]),
        ("R/#", TOPICS),
        ("R/+", ["R/", "R/a", "R/A", "R/é 東", "R/$a"]),
        ("R/+/b", ["R/a/b", "R//b"]),
        ("R/a/#", ["R/a", "R/a/b", "R/a/b/c"]),
        ("R/+/+/#", ["R/a/b", "R//b", "R/a/b/c"]),
    ],
)
def test_a_filter_matches_live_and_retained_messages_alike(node, topic_filter, matches):
    root = unique()
    live, publisher = node.connect().subscribe(topic_filter.replace("R", root)), node.connect()
    for topic in TOPICS:
        publisher.publish(topic.replace("R", root), topic, 1, retain=True)
    assert [message.payload.decode() for message in live.drain()] == matches
    late = node.connect().subscribe(topic_filter.replace("R", root))
    assert sorted(payload.decode() for payload in late.payloads(len(matches))) == sorted(matches)
    assert late.drain() == []


def test_a_leading_wildcard_does_not_match_a_dollar_topic(tuned_node):
    publisher = tuned_node.connect()
    publisher.publish("$app/state", "retained", 1, retain=True)
    wild = tuned_node.connect().subscribe("#").subscribe("+/state")
    named = tuned_node.connect().subscribe("$app/#")
    assert named.receive().payload == b"retained"
    publisher.publish("$app/state", "live", 1)
    publisher.publish("app/state", "plain", 1)
    assert named.receive().payload == b"live"
    assert wild.receive().payload == b"plain"


def test_overlapping_filters_give_one_copy_at_the_highest_qos_with_every_id(node):
    root = unique()
    subscriber = node.connect().subscribe(f"{root}/b", 0, subscription_ids=[1])
    subscriber.subscribe(f"{root}/#", 1, subscription_ids=[2]).subscribe(f"{root}/+", 0)
    node.connect().publish(f"{root}/b", "x", 2)
    (message,) = subscriber.drain()
    assert (message.qos, sorted(message.props["subscription_ids"])) == (1, [1, 2])


def test_subscribing_again_replaces_the_subscription(node):
    topic = unique()
    subscriber, publisher = node.connect().subscribe(topic, 2, subscription_ids=[5]), node.connect()
    publisher.publish(topic, "before", 1)
    subscriber.subscribe(topic, 0)
    publisher.publish(topic, "after", 1)
    seen = [(message.qos, message.props.get("subscription_ids")) for message in subscriber.drain()]
    assert seen == [(1, [5]), (0, None)]


def test_a_topic_already_in_use_follows_each_change_of_subscribers(node, version):
    root = unique()
    subscriber, publisher = node.connect(version=version), node.connect()
    for topic_filter in (f"{root}/a/b", f"{root}/+/b", f"{root}/#"):
        publisher.publish(f"{root}/a/b", "before", 1)
        subscriber.subscribe(topic_filter)
        publisher.publish(f"{root}/a/b", "during", 1)
        subscriber.unsubscribe(topic_filter)
        publisher.publish(f"{root}/a/b", "after", 1)
        assert [message.payload for message in subscriber.drain()] == [b"during"]


def test_each_filter_of_a_packet_gets_its_own_answer(node):
    first, second, client = unique(), unique(), node.connect()
    assert client.try_subscribe((first, 2), (second, 0), (unique(), 1)) == [2, 0, 1]
    assert client.unsubscribe(first, unique(), second) == [0, 0x11, 0]


def test_payloads_of_every_length_class_arrive_intact(node, version):
    topic = unique()
    payloads = [(bytes(range(256)) * 8200)[:size] for size in (0, 1, 111, 112, 16_367, 16_384, 2_097_152)]
    subscriber = node.connect(version=version).subscribe(topic, 1)
    node.connect(version=version).publish_all(topic, payloads, 1)
    assert subscriber.payloads(len(payloads)) == payloads


def test_packet_ids_wrap_round_and_pass_over_one_still_in_use(node):
    topic = unique()
    subscriber, publisher = node.connect().subscribe(topic, 1), node.connect(version=V311)
    publisher.publish(topic, "never acknowledged", 1)
    in_use = subscriber.receive(ack=False).packet_id
    for _ in range(66_000 // 100):
        publisher.publish_all(topic, [b""] * 100, 1)
        ids = [subscriber.receive(ack=False).packet_id for _ in range(100)]
        assert in_use not in ids
        subscriber.send(*(wire.ack(Kind.PUBACK, each) for each in ids))


def test_an_unacknowledged_delivery_holds_up_no_ack_and_no_ping(node, version):
    topic = unique()
    client = node.connect(version=version).subscribe(topic, 1)
    client.publish(topic, "left open", 1)
    client.receive(ack=False)
    assert client.publish(unique(), "x", 1).reason == 0
    assert client.ping()


def test_max_inflight_bounds_the_unacknowledged_deliveries(tuned_node, version):
    topic = unique()
    subscriber = tuned_node.connect(version=version, listener="plain").subscribe(topic, 1)
    tuned_node.connect().publish_all(topic, numbers(10), 1)
    window = [subscriber.receive(ack=False) for _ in range(3)]
    subscriber.ping()
    assert subscriber.take(Kind.PUBLISH) == []
    for message in window:
        subscriber.acknowledge(message)
    assert subscriber.payloads(7) == numbers(7, start=3)


def test_a_zone_advertises_the_features_that_it_turns_off(tuned_node):
    props = tuned_node.connect(listener="plain").connack.props
    off = {"maximum_qos": 1, "retain_available": 0, "wildcards_available": 0, "shared_available": 0}
    assert off.items() <= props.items()


@pytest.mark.parametrize(("options", "reason"), [({"qos": 2}, 0x9B), ({"retain": True}, 0x9A)])
def test_a_publish_that_needs_a_feature_turned_off_is_refused(tuned_node, options, reason):
    client = tuned_node.connect(listener="plain")
    client.send(client.encode(unique(), "x", **options))
    assert client.wait_closed() == reason
    with_will = tuned_node.dial(listener="plain")
    assert with_will.connect(will=wire.Will(unique(), **options)).reason == reason


@pytest.mark.parametrize(("topic_filter", "reason"), [("a/#", 0xA2), ("$share/g/a", 0x9E)])
def test_a_filter_that_needs_a_feature_turned_off_is_refused(tuned_node, topic_filter, reason):
    client = tuned_node.connect(listener="plain")
    try:
        assert client.try_subscribe((topic_filter, 0)) == [reason]
    except ConnectionError:  # The spec has this code in DISCONNECT as well as in SUBACK.
        assert client.wait_closed() == reason


@pytest.mark.parametrize(("version", "refused"), [(V311, 0x80), (V5, 0x97)])
def test_a_zone_caps_the_granted_qos_and_the_number_of_subscriptions(tuned_node, version, refused):
    client = tuned_node.connect(version=version, listener="plain")
    assert client.try_subscribe(("a", 2), ("b", 0), ("c", 0), ("a", 0)) == [1, 0, refused, 0]
    client.unsubscribe("b")
    assert client.try_subscribe(("c", 0)) == [0]
