"""Subscribers that are slow or away: what is kept for them, and that nobody else waits."""

from tests.support.client import numbers, unique
from tests.support.node import listener
from tests.support.wire import V311, Will

SETTINGS = {
    **listener("ten", zone={"max_mqueue_len": 10}),
    **listener("small", zone={"max_mqueue_bytes": "100KB"}),
    **listener("impatient", send_timeout="1s"),
}


def large(count, size=16_384):
    return [number.ljust(size) for number in numbers(count)]


def leave(node, topic, qos=1, **options):
    """Leave a durable session behind, and return a function that resumes it."""
    client = node.connect(durable=True, **options).subscribe(topic, qos)
    client.disconnect()
    return lambda: node.connect(client.client_id, durable=True, **options)


def dropped(node, reason="queue_full"):
    return node.counters()["dropped"][reason]


def test_a_full_queue_drops_its_oldest_and_says_so(tuned_node):
    topic, before = unique(), dropped(tuned_node)
    resume = leave(tuned_node, topic, listener="ten")
    answers = tuned_node.connect().publish_all(topic, numbers(25), 1)
    assert {answer.reason for answer in answers} == {0}
    back = resume()
    assert back.payloads(10) == numbers(10, start=15)
    assert back.drain() == []
    assert dropped(tuned_node) == before + 15
    tuned_node.wait_for_log("queue", "full")


def test_a_queue_is_bounded_in_bytes_too(tuned_node):
    topic, payloads = unique(), large(30, 10_000)
    resume = leave(tuned_node, topic, listener="small")
    tuned_node.connect().publish_all(topic, payloads, 1)
    kept = [message.payload for message in resume().drain()]
    assert 8 <= len(kept) <= 10
    assert kept == payloads[-len(kept) :]


def test_a_queue_holds_100000_messages_by_default(tuned_node):
    topic, publisher = unique(), tuned_node.connect(version=V311)
    resume = leave(tuned_node, topic, qos=0, version=V311)
    publisher.publish_all(topic, numbers(100_004))
    publisher.publish(topic, "100004", 1)
    assert resume().payloads(100_000) == numbers(100_000, start=5)


def test_all_queues_together_keep_to_the_nodes_budget(start_node):
    node = start_node({"node.mqueue_budget": "500KB", "store.mode": "memory"})
    resumes, publisher = [leave(node, f"t/{index}") for index in range(4)], node.connect()
    for index in range(4):
        publisher.publish_all(f"t/{index}", large(30, 10_000), 1)
    lost = dropped(node, "queue_budget")
    kept = sum(len(resume().drain()) for resume in resumes)
    assert 25 <= kept <= 51
    assert kept + lost == 120


def test_a_batch_larger_than_the_queue_reaches_a_subscriber_that_keeps_up(tuned_node):
    topic = unique()
    subscriber = tuned_node.connect(listener="ten").subscribe(topic, 1)
    tuned_node.connect().publish_all(topic, numbers(100), 1)
    assert subscriber.payloads(100) == numbers(100)


def test_a_subscriber_that_never_reads_delays_nobody_and_can_catch_up(tuned_node):
    topic, payloads = unique(), large(600)
    stalled = tuned_node.connect(receive_buffer=131072).subscribe(topic)
    readers, publisher = [tuned_node.connect().subscribe(topic) for _ in range(3)], tuned_node.connect()
    for start in range(0, len(payloads), 20):
        batch = payloads[start : start + 20]
        publisher.publish_all(topic, batch, 1)
        assert all(reader.payloads(20) == batch for reader in readers)
    assert stalled.payloads(600) == payloads


def test_a_connected_subscriber_that_does_not_read_is_shed_oldest_first(tuned_node):
    topic, before = unique(), dropped(tuned_node)
    stalled = tuned_node.connect(listener="ten", receive_buffer=131072).subscribe(topic)
    tuned_node.connect().publish_all(topic, large(1000), 1)
    stalled.ping()
    kept = []
    while kept[-1:] != [999]:
        kept.append(int(stalled.receive().payload))
    assert kept == sorted(set(kept))
    assert kept[-10:] == list(range(990, 1000))
    assert dropped(tuned_node) - before == 1000 - len(kept) > 0


def test_a_subscriber_that_accepts_nothing_is_closed_after_the_send_timeout(tuned_node):
    topic, wills = unique(), unique()
    watcher = tuned_node.connect().subscribe(wills)
    tuned_node.connect(listener="impatient", receive_buffer=4096, will=Will(wills)).subscribe(topic)
    tuned_node.connect().publish_all(topic, large(600), 1)
    assert watcher.receive().payload == b"gone"
