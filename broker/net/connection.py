"""The connection actor: one client, from its socket's first byte to its close."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

from broker.access.caller import Called
from broker.access.escort import Escort
from broker.access.messages import LOGIN_PATIENCE, Admitted, Login
from broker.limits.limiter import Acquire, Paused, Resume
from broker.limits.quota import messages as quota
from broker.mqtt.decoder import Decoded, Decoder
from broker.mqtt.encoder import Encoder
from broker.mqtt.packets import MQTT_311, Disconnect, Ordered
from broker.mqtt.reasons import ProtocolError, Reason, violation
from broker.net.inbound import Inbound, Refused
from broker.net.outbound import Outbound
from broker.net.site import Linger, Site, Vacate
from broker.net.sockets import address_text
from broker.net.tenant import Tenant, tenant_for, user_of
from broker.net.transport import Readable, Transport, Writable, has_hung_up
from broker.routing.messages import Deliver, DeliverOnTab, Publish, Room, Routed, Subscribed
from broker.sessions.handshake import Terms, negotiate, seconds
from broker.sessions.intake import READ_AHEAD
from broker.sessions.messages import Close, Evict, Open, Opened
from broker.sessions.peer import Peer
from broker.sessions.vigil import LAST_CALL, Vigil
from broker.store.messages import CANNOT_WRITE, Page, Stalled, Synced, Write
from broker.telemetry import Drop, quoted
from supervisors import Actor, Timer, Undelivered, handles

MOST_UNREAD = 8 << 20
"""What is read of a closed socket at the end, to count its packets and find its DISCONNECT."""
_ROUTINE = (Reason.SERVER_SHUTTING_DOWN, Reason.SESSION_TAKEN_OVER)


@dataclass(slots=True)
class _Opening:
    """From CONNECT to CONNACK. `early` came with the CONNECT, and waits."""

    terms: Terms
    encoder: Encoder
    early: Decoded
    opened: Opened | None = None
    escort: Escort | None = None
    request: Admitted | None = None
    """It waits here while the limiters of its quotas are asked."""


class _Tick:
    pass


_TICK = _Tick()


class Connection(Actor):
    """Handlers only take note. The end of each turn moves the packets on: in, and then out."""

    __slots__ = (
        "_client_id",
        "_decoder",
        "_ending",
        "_error",
        "_evicted",
        "_exhausted",
        "_in",
        "_opening",
        "_site",
        "_tenant",
        "_timer",
        "_transient",
        "_transport",
        "_user",
        "_vigil",
    )

    kind = "connection"

    def __init__(self, site: Site, transport: Transport) -> None:
        super().__init__()
        self._site = site
        self._transport = transport
        self._decoder = Decoder(site.settings.zone)
        self._vigil = Vigil(site.settings.zone.idle_timeout, self.system.now)
        self._timer: Timer | None = None
        self._client_id: str | None = None
        self._user: str | None = None
        self._tenant: Tenant | None = None
        self._transient = True
        self._opening: _Opening | None = None
        self._in: Inbound | None = None
        self._exhausted = False
        """Nothing more will be read: the stream has ended, or `_error` follows the good packets."""
        self._error: ProtocolError | None = None
        self._evicted: ProtocolError | None = None
        self._ending: ProtocolError | Disconnect | None = None

    def on_start(self) -> None:
        self._transport.attach(self.ref)
        self._arm()

    # --- The socket

    @handles(Readable)
    def _readable(self, _: Readable) -> None:
        inbound, most = self._in, READ_AHEAD
        if inbound is None or inbound.packets or inbound.out.strained or self._exhausted:
            most = self._appetite()
            if most <= 0:
                self._transport.reader.stop()
                self._arm()
                return
        data = self._transport.read(most)
        if data:
            self._site.counters.bytes_received += len(data)
            if inbound is None:
                self._greet(self._decode_traced(data))
                return
            now = self._vigil.heard = self.system.now
            if self._site.probes:
                if (error := inbound.receive(self._decode_traced(data), now)) is not None:
                    self._exhaust(error)
            elif data[0] == 0x40 and (packet_ids := self._decoder.only_pubacks(data)):
                inbound.receive_pubacks(packet_ids, now)
            elif (error := inbound.receive(self._decoder.feed(data, time.time()), now)) is not None:
                self._exhaust(error)
        elif data is not None:
            self._exhaust(self._transport.error)

    def _decode_traced(self, data: bytes) -> Decoded:
        decoded = self._decoder.feed(data, time.time())
        for probe in self._site.probes:
            probe.heard(self._client_id, decoded)
        return decoded

    def _appetite(self) -> int:
        """How many bytes may be read now."""
        if self._in is None:
            return 0 if self._opening else READ_AHEAD
        return (
            0 if self._exhausted or self._in.out.is_backed_up() else self._in.appetite(self._decoder.buffered)
        )

    @handles(Writable)
    def _writable(self, _: Writable) -> None:
        self._transport.flush(self.system.now)

    def _exhaust(self, error: ProtocolError | None) -> None:
        self._exhausted, self._error = True, error
        if self._in is None or not (self._in.packets or self._in.busy):
            self._end(error)
        else:
            self._transport.reader.stop()
            self._drain()

    def _drain(self) -> None:
        """The client is gone. What it sent is still routed, at the pace of its limits."""
        if self._in is None:
            self._end(None)
        elif not self._vigil.draining:
            self._vigil.drain(self.system.now)
            self._in.out.detach()
            if self._tenant is not None:
                self._tenant.vacate()
            self._site.listener.send(Vacate(self.ref))
            self._arm()

    # --- From CONNECT to CONNACK

    def _greet(self, early: Decoded) -> None:
        connect, zone = early.connect, self._site.settings.zone
        if connect is None:
            if early.error is not None:
                self._end(early.error)
            return
        try:
            terms = negotiate(connect, zone, self._transport.certified_name)
        except ProtocolError as error:
            self._end(error)
            return
        early.size -= connect.size
        self._client_id, self._transient = terms.client_id, not terms.expiry
        self._opening = _Opening(terms, Encoder(connect.version, connect.properties), early)
        self._vigil.heard = self.system.now
        said = connect.username, connect.version, terms.keep_alive, connect.clean_start
        peer = Peer(self._transport.address, self._site.door, *said, time.time())
        request = Open(self.ref, terms.client_id, connect.clean_start, terms.expiry, connect.will, zone, peer)
        if connect.password is not None:
            self._vigil.patience = max(self._vigil.patience, LOGIN_PATIENCE)
        site = self._site
        site.access.send(Login(request, connect.password, self._transport.certified_name, site.has_quotas))

    @handles(Admitted)
    def _join(self, admitted: Admitted) -> None:
        assert self._opening is not None
        who = admitted.identity
        self._user = admitted.principal or user_of(who, self._site)
        self._tenant = tenant_for(None, self.ref, self._site, self._user, who.client_id, is_new=True)
        if self._tenant is None:
            self._site.access.send(admitted)
        else:
            self._opening.request = admitted

    @handles(Escort)
    def _escort(self, escort: Escort) -> None:
        assert self._opening is not None
        self._opening.escort = escort

    @handles(quota.Verdict, quota.Resume, quota.Recall, quota.Lost)
    def _hear_of_quota(self, answer: quota.Answer) -> None:
        assert self._tenant is not None
        self._vigil.heard = self.system.now if self._in and self._in.packets else self._vigil.heard
        if (refusal := self._tenant.hear(answer)) is not None:
            self._site.counters.connections_refused += 1
            self._end(Refused(Reason.QUOTA_EXCEEDED, refusal))
        else:
            self._go_on_within_quota(self._tenant)

    def _go_on_within_quota(self, tenant: Tenant) -> None:
        if tenant.asking:
            return
        if self._opening is not None and self._opening.request is not None:
            self._site.access.send(self._opening.request)
            self._opening.request = None
        elif tenant.parked is not None:
            self._routed(tenant.parked)

    @handles(quota.Flush)
    def _report_usage(self, order: quota.Flush) -> None:
        assert self._tenant is not None
        self._tenant.flush(order)

    @handles(Opened)
    def _opened(self, opened: Opened) -> None:
        assert self._opening is not None
        self._opening.opened = opened
        if opened.must_sync and self._site.store is not None:
            self._site.store.send(Write((), self.ref))
        else:
            self._accept()

    def _accept(self) -> None:
        opening, self._opening = self._opening, None
        assert opening is not None and opening.opened is not None
        terms, session = opening.terms, opening.opened.session
        out = Outbound(self.ref, self._site, self._transport, opening.encoder, session, terms.receive_maximum)
        out.chunks.append(opening.encoder.connack(opening.opened.present, terms.told))
        out.tenant = self._tenant
        out.attach()
        self._site.counters.clients_connected += 1
        self._vigil.keep_alive(terms.keep_alive, self.system.now)
        self._arm()
        self._in = Inbound(self.ref, out, self._site.settings.zone.max_awaiting_rel, opening.escort)
        self._user = self._user or user_of(self._in.identity, self._site)
        if self._tenant is None and self._site.has_quotas:  # They may have been set during its login.
            self._configure(self._site)
        if (error := self._in.receive(opening.early, self.system.now)) is not None:
            self._exhaust(error)

    # --- Answers

    @handles(Deliver)
    def _deliver(self, _: Deliver) -> None:
        """The end of the turn takes from the queue."""

    @handles(DeliverOnTab)
    def _deliver_on_tab(self, notice: DeliverOnTab) -> None:
        """A publisher's quota pays for this turn's deliveries, and for the turn that takes their acks."""
        assert self._in is not None
        out = self._in.out
        out.payer, out.metered = notice.tab, 2

    @handles(Routed)
    def _routed(self, answer: Routed) -> None:
        assert self._in is not None
        if (error := self._in.routed(answer)) is not None:
            self._end(error)

    @handles(Subscribed)
    def _subscribed(self, answer: Subscribed) -> None:
        assert self._in is not None
        if (error := self._in.subscribed(answer)) is not None:
            self._end(error)

    @handles(Called)
    def _called(self, answer: Called) -> None:
        assert self._in is not None and self._in.escort is not None
        self._in.escort.called(answer)

    @handles(Room)
    def _room(self, _: Room) -> None:
        assert self._in is not None
        self._in.unblock(self._transport.reader.active)

    @handles(Paused)
    def _paused(self, notice: Paused) -> None:
        assert self._in is not None and self._in.permit is not None
        self._in.permit.paused(notice.rule, self.system.now)

    @handles(Resume)
    def _resume(self, answer: Resume) -> None:
        assert self._in is not None
        self._vigil.heard = self.system.now  # A held packet counts as if it had arrived now.
        if (error := self._in.resumed(answer, self.system.now)) is not None:
            self._end(error)

    @handles(Synced)
    def _synced(self, notice: Synced) -> None:
        if self._in is None:
            self._accept()
        else:
            self._in.out.synced(notice.ticket)

    @handles(Stalled)
    def _stalled(self, _: Stalled) -> None:
        if self._in is not None:
            if not self._in.out.stalled(CANNOT_WRITE):
                self._end(Refused(Reason.QUOTA_EXCEEDED, f"its message was refused: {CANNOT_WRITE}"))
        elif self._opening and self._opening.opened and self._opening.opened.adds_nothing:
            self._accept()  # Its queue may be what fills the disk.
        else:
            self._end(Refused(Reason.SERVER_UNAVAILABLE, CANNOT_WRITE))

    @handles(Page)
    def _page(self, page: Page) -> None:
        assert self._in is not None
        self._in.out.page_in(page)

    @handles(Site)
    def _configure(self, site: Site) -> None:
        self._site = site
        if self._in is not None:
            self._in.follow(site)
        if self._user is not None and self._client_id is not None:
            self._tenant = tenant_for(self._tenant, self.ref, site, self._user, self._client_id)
            if self._in is not None:
                self._in.out.tenant = self._tenant
            if self._tenant is not None:
                self._go_on_within_quota(self._tenant)

    def on_undelivered(self, notice: Undelivered) -> None:
        request = notice.message
        if isinstance(request, Acquire) and self._in is not None and self._in.permit is not None:
            self._in.permit.bounced(request)
        elif notice.crashed and not isinstance(request, quota.Report):
            if isinstance(request, Publish) and request.origin is not None:
                request.origin.drop(Drop.CRASHED, len(request.messages))
            self._end(Refused(Reason.UNSPECIFIED_ERROR, f"{notice.receiver} crashed on its request"))

    def on_turn_end(self) -> None:
        inbound, transport, now = self._in, self._transport, self.system.now
        if inbound is None or self.ref.leaving:
            return
        if inbound.packets and not inbound.busy and (disconnect := inbound.advance(now)) is not None:
            self._end(disconnect)
            return
        inbound.out.flush(now)
        if self._evicted is not None and inbound.is_held():
            self._end(self._evicted)
        if transport.unsent is not None:
            self._arm()
        elif transport.broken:
            self._drain()
        if transport.reader.active:
            return
        if self._exhausted:
            if not inbound.packets and not inbound.busy:
                self._end(self._error)
        elif self._appetite() > 0:
            self._vigil.heard = now  # Time spent not reading is not the client's silence.
            transport.reader.start()

    # --- Deadlines

    def _send_by(self) -> float:
        transport = self._transport
        return (
            math.inf if transport.unsent is None else transport.stuck_since + self._site.settings.send_timeout
        )

    def _arm(self) -> None:
        now, timer = self.system.now, self._timer
        due = self._vigil.due(now, self._transport.reader.active, self._send_by())
        if due < (math.inf if timer is None else timer.due - 0.01):
            if timer is not None:
                timer.cancel()
            self._timer = self.after(due - now, _TICK)

    @handles(_Tick)
    def _tick(self, _: _Tick) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        reading = self._transport.reader.active
        if reading and self._in is not None:
            self._readable(Readable())  # A busy loop may not have polled for what did arrive in time.
        if self._transport.unsent is not None:
            self._transport.flush(self.system.now)  # The poll says nothing until much of the buffer is free.
        if (verdict := self._vigil.verdict(self.system.now, reading, self._send_by())) is not None:
            self._end(self._error or Refused(*verdict))
        elif not reading and has_hung_up(self._transport.sock):
            self._drain()
        self._arm()

    # --- The end

    @handles(Evict)
    def _evict(self, order: Evict) -> None:
        error = Refused(order.reason, order.text)
        if order.reason not in _ROUTINE or self._in is None or not has_hung_up(self._transport.sock):
            self._end(error)
            return
        # A client that published, left and came back must not lose what the node has yet to read.
        self._evicted = error
        self._drain()
        self._vigil.drain(self.system.now, LAST_CALL)
        self._arm()

    def on_shutdown(self) -> None:
        self._evict(Evict(Reason.SERVER_SHUTTING_DOWN, "the node is stopping"))

    def _end(self, ending: ProtocolError | Disconnect | None) -> None:
        """`ending` is the server's reason or the client's DISCONNECT. With neither, the link was lost."""
        if isinstance(ending, Disconnect) and ending.session_expiry and self._transient:
            ending = violation("DISCONNECT gives an expiry to a session that had none")  # [MQTT-3.14.2-2]
        if not self.ref.leaving:
            self._ending = ending
            self.exit()

    def on_failure(self, *_: Any) -> None:
        self._ending = Refused(Reason.UNSPECIFIED_ERROR, "its connection actor was killed or crashed")
        self.on_stop()

    def on_stop(self) -> None:
        ending, inbound = self._ending, self._in
        disconnect = None
        try:
            if self._timer is not None:
                self._timer.cancel()
            if inbound is not None:
                self._site.counters.clients_disconnected += 1
                inbound.out.detach()
                disconnect = inbound.abandon(self._unread())
                inbound.out.flush(self.system.now)
            if isinstance(ending, ProtocolError):
                self._explain(ending)
        finally:
            if self._tenant is not None:
                self._tenant.close()
            if self._client_id is not None:
                self._site.registry.send(self._last_word(self._client_id, disconnect))
            if (
                isinstance(ending, ProtocolError) or self._transport.awaits_close
            ) and not self._transport.broken:
                self._transport.detach()
                self._site.listener.send(Linger(self._transport))
            else:
                self._transport.close()

    def _unread(self) -> list[Ordered]:
        """The packets that a client sent before it closed, and that never got past the socket."""
        found: list[Ordered] = []
        if self._exhausted or not has_hung_up(self._transport.sock):
            return found
        if data := self._transport.read(MOST_UNREAD):
            decoded = self._decoder.feed(data, time.time())
            self._site.counters.messages_received += decoded.publishes
            found = decoded.ordered
        return found

    def _last_word(self, client_id: str, disconnect: Disconnect | None) -> Close:
        notice = Close(self.ref, client_id, with_will=True, accepted=self._in is not None)
        if isinstance(self._ending, ProtocolError):
            notice.reason = self._ending.reason
        elif disconnect is not None:
            notice.reason = Reason.SUCCESS
        if disconnect is not None and not (disconnect.session_expiry and self._transient):
            notice.with_will = disconnect.reason != Reason.SUCCESS  # [MQTT-3.1.2-8]
            if disconnect.session_expiry is not None:
                notice.expiry = seconds(disconnect.session_expiry)
        return notice

    def _explain(self, error: ProtocolError) -> None:
        """Tell the client and the log why the server ends the connection."""
        site, text, reason = self._site, str(error), error.reason
        if self._in is not None:
            self._say(self._in.out.encoder.disconnect(reason, text))
        elif reason is Reason.KEEP_ALIVE_TIMEOUT:
            what = "its login did not finish" if self._opening else "it sent no CONNECT"
            text = f"{what} within {self._vigil.patience:g} s"
        elif self._decoder.version or reason is Reason.UNSUPPORTED_PROTOCOL_VERSION:
            encoder = self._opening.encoder if self._opening else Encoder(self._decoder.version or MQTT_311)
            said = Reason.SERVER_UNAVAILABLE if reason in _ROUTINE else reason
            self._say(encoder.refusal(said, text))
        site.counters.protocol_errors += not isinstance(error, Refused)
        if reason is not Reason.SERVER_SHUTTING_DOWN:
            who = "a client" if self._client_id is None else f"client {quoted(self._client_id)}"
            write = site.log.info if reason in _ROUTINE else site.log.warning
            write(
                reason.name,
                "closed %s at %s (0x%02X): %s",
                who,
                address_text(*self._transport.address),
                reason,
                text,
            )

    def _say(self, packet: bytes) -> None:
        for probe in self._site.probes:
            probe.said(self._client_id, [packet], v5=False)  # What is read of these is alike in both.
        self._transport.write([packet], self.system.now)

    def describe(self) -> dict[str, Any]:
        gauges: dict[str, Any] = {
            "client_id": self._client_id,
            "address": address_text(*self._transport.address),
            "transport": self._site.settings.kind,
            "state": "connecting",
            "quota_user": self._user,
            "memory": self._decoder.buffered + self._transport.memory(),
        }
        if self._in is not None:
            held = self._in.describe(self.system.now)
            gauges |= held | {"memory": gauges["memory"] + held["memory"]}
            if self._vigil.draining:
                gauges["state"] = "closing"
        return gauges
