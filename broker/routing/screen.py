"""A guard's verdicts on a session's queue. One with no identity is the node's own, and is never denied."""

from __future__ import annotations

from broker.mqtt.topics import split_share
from broker.routing.guard import Guard
from broker.routing.queue import Queue
from broker.routing.shared import SharedGroup


def may_publish(guard: Guard | None, queue: Queue | None, topic: str) -> bool:
    if guard is None or queue is None or queue.identity is None:
        return True
    return guard.may_publish(queue.identity, queue.zone, topic)


def may_subscribe(guard: Guard | None, queue: Queue, text: str) -> bool:
    if guard is None or queue.identity is None:
        return True
    return guard.may_subscribe(queue.identity, queue.zone, split_share(text)[1])


def may_receive(guard: Guard | None, queue: Queue, topic_filter: str, topic: str) -> bool:
    if guard is None or queue.identity is None:
        return True
    return guard.may_receive(queue.identity, queue.zone, topic_filter, topic)


def screened(guard: Guard | None, group: SharedGroup, topic: str) -> SharedGroup:
    """The members that may receive the topic, so that a denied one costs the group no message."""
    if guard is None:
        return group
    topic_filter, allowed = split_share(group.name)[1], SharedGroup(group.name)
    for queue in group:
        if may_receive(guard, queue, topic_filter, topic):
            allowed.add(queue)
    return group if len(allowed) == len(group) else allowed
