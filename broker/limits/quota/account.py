"""What a group's limiter knows about one kind: the usage, who holds a grant, and who is muted."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

from broker.limits.quota.allowance import Allowance
from broker.limits.quota.kinds import Quota
from broker.limits.quota.messages import Recall
from supervisors import Ref, Timer


@dataclass(slots=True)
class Mute:
    """It is also the message that ends it."""

    quota: Quota
    member: Ref
    client_id: str
    wants: float
    since: float
    timer: Timer | None = None

    def time_left(self, now: float) -> float:
        return 0.0 if self.timer is None else max(0.0, self.timer.due - now)


@dataclass(slots=True)
class Account:
    """`unserved` has the ends of the mutes that closed connections left behind. `lent` hold a grant.

    A will cannot be held back, so after one has gone over, no other is taken on before `will_paid_at`.
    """

    allowance: Allowance
    members: dict[Ref, tuple[Quota, str]] = field(default_factory=dict)
    muted: dict[Ref, Mute] = field(default_factory=dict)
    muted_ids: dict[str, Mute] = field(default_factory=dict)
    lent: dict[Ref, tuple[Quota, float]] = field(default_factory=dict)
    lent_in_all: float = 0.0
    unserved: deque[float] | None = None
    will_paid_at: float = 0.0
    throttled: float = 0.0

    def inherit(self, client_id: str, now: float) -> float:
        """The delay that a new connection takes over, from its predecessor or from one that has closed."""
        if (taken_over := self.muted_ids.get(client_id)) is not None:
            return taken_over.time_left(now)
        return max(0.0, self.unserved.pop() - now) if self.unserved else 0.0

    def kept_from(self, member: Ref) -> float:
        """What the consumer that has waited longest wants. In a window, smaller messages would starve it."""
        first = next(iter(self.muted.values()), None)
        return 0.0 if first is None or first.member is member or first.quota.smooth else first.wants

    def fair_grant(self, member: Ref, grant: float, wants: float, now: float) -> float:
        if kept := self.kept_from(member):
            grant = min(grant, self.allowance.headroom(now) - kept)
        return max(grant, wants)

    def lend(self, member: Ref, quota: Quota, grant: float) -> None:
        self.lent[member] = (quota, grant)
        self.lent_in_all += grant

    def take_back(self, member: Ref) -> None:
        if (loan := self.lent.pop(member, None)) is not None:
            self.lent_in_all -= loan[1]

    def recall(self) -> None:
        for holder, (quota, _) in self.lent.items():
            holder.send(Recall(quota))
        self.lent, self.lent_in_all = {}, 0.0
