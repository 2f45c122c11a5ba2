"""The interface of a group's limiter. Each message is about one quota, and so one kind."""

from __future__ import annotations

from dataclasses import dataclass

from broker.limits.quota.kinds import Quota
from supervisors import Ref


@dataclass(slots=True)
class Join:
    """The answer is `Verdict`. Only a connection that `is_new` can be refused, or inherit another's mute.

    One that `was_muted` under an earlier quota stays so, if the group is over this one too.
    """

    quota: Quota
    reply_to: Ref
    client_id: str
    is_new: bool
    was_muted: bool = False
    has_will: bool = False


@dataclass(slots=True)
class Report:
    """Record what was `used`. If it `asks`, the answer is `Verdict`. A consumer says what it `wants` next.

    The use began no earlier than `since`, unless that is 0.
    """

    quota: Quota
    reply_to: Ref
    used: float
    since: float
    asks: bool
    wants: float = 0.0


@dataclass(slots=True)
class Leave:
    """If the connection `is_closing` while muted, the group's next one serves the rest of its delay."""

    quota: Quota
    reply_to: Ref
    used: float
    is_closing: bool
    used_will: bool = False


@dataclass(slots=True)
class HungUp:
    """The client has gone while muted, and its connection stays to route what is held. As for `Leave`."""

    quota: Quota


@dataclass(slots=True)
class Observe:
    """Ask the limiters' supervisor, for the group's usage as this quota would judge it, or None.

    Its connections are told to report, so that the next answer has all that they have used.
    """

    quota: Quota


@dataclass(slots=True)
class Verdict:
    """With a `delay`, the connection is muted until `Resume`. Otherwise it may use `grant` without asking.

    If the delay `bars_login`, its CONNECT waits too.
    """

    quota: Quota
    limiter: Ref
    grant: float = 0.0
    delay: float = 0.0
    refused: bool = False
    bars_login: bool = False


@dataclass(slots=True)
class Resume:
    quota: Quota
    grant: float


@dataclass(slots=True)
class Flush:
    """To a connection: report what has been used. From its own timer, it `is_due`."""

    is_due: bool = False


@dataclass(slots=True)
class Recall:
    """The group has gone over its quota, so what is left of the connection's grant is void."""

    quota: Quota


@dataclass(slots=True)
class Lost:
    """The limiter has crashed, and knows its members no more. They join again."""

    quota: Quota


Answer = Verdict | Resume | Recall | Lost
