"""Valid client streams, each with what it means, written by an encoder that shares no code with the codec."""

import dataclasses
from dataclasses import dataclass

from hypothesis import strategies as st

from broker.mqtt.decoder import Decoder
from broker.mqtt.packets import Ack, Disconnect, Message, Options, Subscribe, Unsubscribe
from tests.support import wire
from tests.support.wire import V5, V31, V311, Kind

NOW = 1_700_000_000.25


@dataclass
class Rules:
    max_packet_size: int = 1 << 24
    max_topic_levels: int = 128
    max_topic_alias: int = 10
    max_qos_allowed: int = 2
    retain_available: bool = True
    ignore_loop_deliver: bool = False


def connected(version, **rules):
    decoder = Decoder(Rules(**rules))
    assert decoder.feed(wire.connect(version, "c"), NOW).connect
    return decoder


def read_block(block):
    """Encoded properties, as the independent decoder reads them."""
    body = wire.blob("t") + wire.varint(len(block)) + block
    return wire.take_packet(V5, bytearray(wire.frame(0x30, body))).props


def plain(packet):
    if not isinstance(packet, Message):
        return packet
    m = packet
    return m.topic, m.payload, m.qos, m.retain, m.packet_id, m.size, m.expires_at, read_block(m.properties)


@dataclass
class Meaning:
    connect: object = None
    ordered: list = dataclasses.field(default_factory=list)
    acked: list = dataclasses.field(default_factory=list)
    acks: list = dataclasses.field(default_factory=list)
    pings: int = 0
    publishes: int = 0
    size: int = 0
    error: tuple | None = None


def decode(decoder, *chunks):
    total = Meaning()
    for chunk in chunks:
        out = decoder.feed(chunk, NOW)
        total.connect = total.connect or out.connect
        total.ordered += map(plain, out.ordered)
        total.acked += out.acked
        total.acks += out.acks
        total.pings += out.pings
        total.publishes += out.publishes
        total.size += out.size
        if out.error:
            total.error = out.error.reason, str(out.error)
            break
    return total


versions = st.sampled_from([V31, V311, V5])
texts = st.text("aZ /é漢\U0001f600\ufeff\n", max_size=6)
topics = st.sampled_from(["a", "a/b", "/", "$SYS/é", "x" * 200]) | texts.filter(bool)
filters = topics | st.sampled_from(["#", "+", "a/+/#", "+//+"])
payloads = st.binary(max_size=4) | st.sampled_from([b"\x40\x02\x00\x01" * 31, b"\x30" * 16384])
ids = st.integers(1, 0xFFFF)
u32s = st.integers(0, wire.FOREVER) | st.just(wire.FOREVER)
users = st.lists(st.tuples(texts, texts), min_size=1, max_size=3)
forwarded = st.fixed_dictionaries(
    {},
    optional={
        "payload_format": st.integers(0, 1),
        "content_type": texts,
        "response_topic": topics,
        "correlation_data": st.binary(max_size=4),
        "user": users,
    },
)


def _publishes(draw, version, meaning):
    """Several that begin alike, since the decoder takes those as a run."""
    topic, payload, qos = draw(topics), draw(payloads), draw(st.integers(0, 2))
    retain, dup = draw(st.booleans()), bool(qos) and draw(st.booleans())
    props = draw(st.just({}) | forwarded) if version == V5 else {}
    lifetime = draw(st.none() | u32s) if version == V5 else None
    expiry = {} if lifetime is None else {"message_expiry": lifetime}
    expires_at = 0.0 if lifetime is None else NOW + lifetime
    for packet_id in draw(st.lists(ids, min_size=1, max_size=3)):
        payload = payload[1:] + payload[:1]
        data = wire.publish(
            version, topic, payload, qos, packet_id, retain=retain, dup=dup, **props, **expiry
        )
        meaning.ordered.append((topic, payload, qos, retain, qos and packet_id, len(data), expires_at, props))
        meaning.publishes += 1
        yield data


def _acks(draw, version, meaning):
    kind = draw(st.sampled_from([Kind.PUBACK, Kind.PUBACK, Kind.PUBREC, Kind.PUBREL, Kind.PUBCOMP]))
    failure = 0x92 if kind >= Kind.PUBREL else 0x80
    for packet_id in draw(st.lists(ids, min_size=1, max_size=4)):
        reason = draw(st.sampled_from([0, 0, failure])) if version == V5 else 0
        data = wire.ack(kind, packet_id, reason)
        if reason and draw(st.booleans()):
            data = wire.frame(data[0], data[2:] + wire.properties(V5, {"reason_string": "why"}))
        if kind == Kind.PUBACK:
            meaning.acked.append(packet_id)
        else:
            lane = meaning.ordered if kind == Kind.PUBREL else meaning.acks
            lane.append(Ack(len(data), kind, packet_id, reason))
        yield data


def _subscribe(draw, version, meaning):
    packet_id, to_two = draw(ids), st.integers(0, 2)
    identifier = draw(st.sampled_from([0, 1, 128, 268_435_455])) if version == V5 else 0
    more = (st.booleans(), st.booleans(), to_two, st.just(identifier)) if version == V5 else ()
    options = st.tuples(to_two, *more).map(lambda fields: Options(*fields))
    wanted = draw(st.lists(st.tuples(filters, options), min_size=1, max_size=3))
    bits = [
        (f, o.qos | o.no_local << 2 | o.retain_as_published << 3 | o.retain_handling << 4) for f, o in wanted
    ]
    data = wire.subscribe(version, packet_id, bits, subscription_ids=[identifier] if identifier else [])
    meaning.ordered.append(Subscribe(len(data), packet_id, wanted))
    yield data


def _unsubscribe(draw, version, meaning):
    packet_id, unwanted = draw(ids), draw(st.lists(filters, min_size=1, max_size=3))
    data = wire.unsubscribe(version, packet_id, unwanted)
    meaning.ordered.append(Unsubscribe(len(data), packet_id, unwanted))
    yield data


def _ping(draw, version, meaning):
    meaning.pings += 1
    yield wire.PINGREQ


def _disconnect(draw, version, meaning):
    reason, expiry = (draw(st.sampled_from([0, 4])), draw(st.none() | u32s)) if version == V5 else (0, None)
    data = wire.disconnect(reason, **({} if expiry is None else {"session_expiry": expiry}))
    meaning.ordered.append(Disconnect(len(data), reason, expiry))
    yield data


@st.composite
def streams(draw):
    """A version, the bytes that follow its CONNECT, and their meaning."""
    version, meaning = draw(versions), Meaning()
    writers = st.sampled_from([_publishes, _publishes, _acks, _subscribe, _unsubscribe, _ping, _disconnect])
    chosen = draw(st.lists(writers, min_size=1, max_size=6))
    data = b"".join(packet for writer in chosen for packet in writer(draw, version, meaning))
    meaning.size = len(data)
    return version, data, meaning
