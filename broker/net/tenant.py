"""A connection as one of its quota groups."""

from __future__ import annotations

from collections.abc import Sequence

from broker.limits.quota.member import Member
from broker.limits.quota.rules import ANONYMOUS
from broker.mqtt.encoder import Encoder, acks_for
from broker.mqtt.packets import PUBACK, PUBREC, Message, Will
from broker.net.site import Site
from broker.routing.guard import Identity
from broker.routing.messages import Routed
from broker.sessions.messages import Open
from supervisors import Ref

THROTTLE_TIME = "throttle-time-ms"


class Tenant(Member):
    """`parked` is a batch whose acks wait a moment, for the limiters to name the delay that they carry."""

    __slots__ = ("parked",)

    def __init__(self, owner: Ref, site: Site, client_id: str, will: Will | None) -> None:
        super().__init__(owner, site.limiters, client_id, will.message(0.0).size if will else 0)
        self.parked: Routed | None = None

    def acks_for(self, messages: Sequence[Message], encoder: Encoder) -> bytes:
        """The last message is the one that went over, so its ack has the delay."""
        if not messages or not messages[-1].qos:
            return acks_for(messages)
        last = messages[-1]
        told = (THROTTLE_TIME, str(max(1, round(self.delay * 1000))))
        kind = PUBACK if last.qos == 1 else PUBREC
        return acks_for(messages[:-1]) + encoder.annotated_ack(kind, last.packet_id, told)


def user_of(who: Identity, site: Site) -> str:
    """Whom a client counts as, where no function has said so."""
    unverified = {"address": who.host, "claimed": who.claimed}.get(site.rules.settings.principal)
    return who.verified or unverified or ANONYMOUS


def tenant_for(
    tenant: Tenant | None, owner: Ref, site: Site, user: str, client_id: str, opening: Open | None = None
) -> Tenant | None:
    """Follow the quotas in force. A connection that none has ever bound has no tenant, and pays for none."""
    quotas = site.rules.quotas(user, client_id, site.settings.zone) if site.has_quotas else ()
    if quotas and tenant is None:
        tenant = Tenant(owner, site, client_id, opening.will if opening else None)
    if tenant is not None:
        tenant.follow(quotas, is_new=opening is not None)
    return tenant
