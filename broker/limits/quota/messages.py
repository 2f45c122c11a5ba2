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


@dataclass(slots=True)
class Report:
    """Record what was `used`. If it `asks`, the answer is `Verdict`. A consumer says what it `wants` next."""

    quota: Quota
    reply_to: Ref
    used: float
    asks: bool
    wants: float = 0.0


@dataclass(slots=True)
class Leave:
    """If the connection `is_closing` while muted, the group's next one serves the rest of its delay."""

    quota: Quota
    reply_to: Ref
    used: float
    is_closing: bool


@dataclass(slots=True)
class Verdict:
    """With a `delay`, the connection is muted until `Resume`. Otherwise it may use `grant` without asking."""

    quota: Quota
    limiter: Ref
    grant: float = 0.0
    delay: float = 0.0
    refused: bool = False


@dataclass(slots=True)
class Resume:
    quota: Quota
    grant: float


@dataclass(slots=True)
class Lost:
    """The limiter has crashed, and knows its members no more. They join again."""

    quota: Quota
