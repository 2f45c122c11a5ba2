"""What holds over TCP holds over TLS, WebSocket and both: limits, closes, PROXY headers and access rules."""

import random
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import wire
from tests.support.client import numbers, unique
from tests.support.transports import KINDS, LAYERED, Via, listeners, read_to_end
from tests.support.waiting import wait_until
from tests.support.wire import V5, V311, Kind, Will
from tests.system import test_rate_limits as over_tcp

SETTINGS = {
    **listeners("open"),
    **listeners("ten_a_minute", LAYERED, zone={"publish_limit": "10,1m"}),
    **listeners("smooth", LAYERED, active_n=1, zone={"publish_limit": "20,100ms"}),
    **listeners("batched", LAYERED, active_n=1000, zone={"publish_limit": "20,100ms"}),
    **listeners("long_pause", LAYERED, zone={"publish_limit": "1,2500ms"}),
    **listeners("rate_burst", LAYERED, rate_limit="102400,10240"),
    **listeners("disconnect", LAYERED, zone={"publish_limit": "5,1h", "limit_action": "disconnect"}),
    **listeners("one", LAYERED, max_connections=1),
    **listeners("only", LAYERED, max_connections=1, zone={"publish_limit": "1,1h"}),
    **listeners("paced", LAYERED, max_conn_rate=20),
    **listeners("impatient", LAYERED, send_timeout="300ms"),
    **listeners("hurried", LAYERED, handshake_timeout="200ms"),
    **listeners("proxied", proxy_protocol="on"),
    **listeners("hurried_proxy", ["tcp"], proxy_protocol="on", proxy_protocol_timeout="200ms"),
    **listeners(
        "named",
        ["tcp"],
        proxy_protocol="on",
        peer_cert_as_username="cn",
        zone={"use_username_as_clientid": "on"},
    ),
    **listeners("denied", **{"access.10": "allow all", "access.2": "deny 127.0.0.0/8"}),
    **listeners("allowed", **{"access.1": "allow 127.0.0.1", "access.2": "deny all"}),
}
V2 = b"\r\n\r\n\0\r\nQUIT\n"


@pytest.fixture(params=LAYERED)
def via(request, tuned_node):
    return Via(tuned_node, request.param)


@pytest.fixture(params=KINDS)
def any_via(request, tuned_node):
    return Via(tuned_node, request.param)


@pytest.fixture
def watch(tuned_node):
    return over_tcp.Watch(tuned_node)


@pytest.mark.parametrize(
    ("promise", "arguments"),
    [
        (over_tcp.test_a_flood_passes_whole_in_order_and_no_faster_than_the_limit, ("smooth", 1)),
        (over_tcp.test_thirty_packets_in_one_write_let_exactly_ten_through_at_once, (V311,)),
        (over_tcp.test_a_byte_limit_counts_whole_packets, ("rate_burst",)),
        (over_tcp.test_pings_and_acks_are_served_during_a_pause, ()),
        (over_tcp.test_what_a_client_sent_before_closing_is_routed_at_the_limits_pace, (b"", [b"gone"])),
        (over_tcp.test_a_takeover_drops_and_counts_what_was_held_and_honours_a_disconnect_among_it, ()),
        (over_tcp.test_disconnect_lets_the_burst_through_and_then_closes, (V5, 0x96)),
    ],
    ids=lambda value: value.__name__.removeprefix("test_") if callable(value) else "",
)
def test_a_limit_works_as_over_tcp(via, watch, promise, arguments):
    promise(via, watch, *arguments)


def test_a_pause_causes_no_keep_alive_timeout_on_any_transport(tuned_node):
    promise = over_tcp.test_a_pause_with_pings_stuck_behind_it_causes_no_keep_alive_timeout
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda kind: promise(Via(tuned_node, kind), over_tcp.Watch(tuned_node)), LAYERED))


def test_the_end_of_a_flood_is_not_left_inside_a_layer(via, watch):
    """It is several times the read-ahead, and nothing follows it that would make the socket readable."""
    payloads = [each.ljust(4000) for each in numbers(60)]
    over_tcp.send_all(via.connect(listener="batched"), watch.topic, payloads)
    assert watch.arrivals(60)[0] == payloads


def test_the_read_ahead_is_bounded_and_a_peer_that_dies_behind_it_is_noticed(via):
    before = via.counters()["bytes_received"]
    client = via.connect(listener="only")
    over_tcp.send_all(client, unique(), [b"x" * 1000] * 150, 1)
    wait_until(lambda: via.counters()["bytes_received"] - before > 64_000, "the read-ahead to fill")
    via.connect().ping()
    assert via.counters()["bytes_received"] - before < 90_000
    client.reset()
    wait_until(lambda: via.dial(listener="only").connect().reason == 0, "its place to be free")


@pytest.mark.parametrize("size", [10, 3000], ids=["read", "paused"])
def test_a_layers_own_goodbye_ends_the_connection_though_the_socket_stays_open(via, watch, size):
    client = via.connect(listener="batched", will=Will(watch.topic))
    payloads = [each.ljust(size) for each in numbers(50)]
    client.socket.say_goodbye(b"".join(client.encode(watch.topic, each) for each in payloads))
    assert watch.arrivals(51)[0] == [*payloads, b"gone"]
    client.wait_closed()


def test_the_node_closes_each_layer_in_order(via):
    client = via.connect(listener="open")
    client.disconnect()
    assert client.socket.closed
    assert via.kind != "wss" or client.socket.below.closed


def test_the_reason_for_a_close_reaches_a_client_that_goes_on_sending(via):
    client = via.connect(listener="open")
    client.send(wire.frame(0x00), b"x" * 300_000)
    assert client.wait_closed() in (0x81, 0x82)


def test_a_large_message_reaches_a_slow_reader_whole_and_before_the_next(via):
    topic, large = unique(), random.Random(1).randbytes(6 << 20)
    reader = via.connect(listener="open", receive_buffer=4096).subscribe(topic, 1)
    via.connect(listener="open").publish_all(topic, [b"first", large, b"last"], 1)
    reader.send(wire.PINGREQ)
    assert reader.payloads(3) == [b"first", large, b"last"]
    assert reader.expect(Kind.PINGRESP)


def test_a_client_that_reads_nothing_is_closed_after_send_timeout(via, watch):
    topic = unique()
    via.connect(listener="impatient", receive_buffer=4096, will=Will(watch.topic)).subscribe(topic)
    via.connect().publish(topic, bytes(12 << 20), 1)
    assert watch.arrivals(1)[0] == [b"gone"]


def test_a_client_past_max_connections_is_told_so_through_its_layers(via):
    for version, reason, ending in [(V311, 3, "disconnect"), (V5, 0x97, "drop")]:
        inside = via.connect(listener="one")
        extra = via.dial(version, listener="one")
        assert extra.connect().reason == reason
        extra.wait_closed()
        getattr(inside, ending)()


def test_max_conn_rate_holds_back_the_handshake_itself(via):
    def arrive(_):
        client = via.dial(listener="paced")
        greeted = time.monotonic()
        assert client.connect().reason == 0
        return greeted

    started = time.monotonic()
    with ThreadPoolExecutor(30) as pool:
        times = sorted(pool.map(arrive, range(30)))
    assert all(count <= 20 + 20 * (at - started) for count, at in enumerate(times, 1))


def failures(node):
    return node.counters()["handshakes_failed"]


def test_a_handshake_has_a_deadline(via):
    before = failures(via)["timeout"]
    client = via.bare("hurried")
    client.send(b"G" if via.kind == "ws" else b"\x16")
    assert read_to_end(client.socket) == b""
    assert failures(via)["timeout"] == before + 1
    via.wait_for_log(f"{via.kind}:hurried", "handshake_timeout")


def test_plain_mqtt_on_the_wrong_port_is_closed_and_shows_everywhere(via):
    cause, words = ("websocket", "WebSocket") if via.kind == "ws" else ("tls", "does not speak TLS")
    before = failures(via)[cause]
    via.bare("open").close()  # A health check is no failure.
    client = via.bare("open")
    client.send_connect()
    read_to_end(client.socket)
    assert failures(via)[cause] == before + 1
    assert (
        f'weirmq_handshakes_failed_total{{reason="{cause}"}} {before + 1}'
        in via.request("/metrics")[2].decode()
    )
    (row,) = [each for each in via.api("listeners") if each["listener"] == f"{via.kind}:open"]
    assert (row["transport"], row["handshakes_failed"]) == (via.kind, 1)
    assert words in row["last_handshake_failure"]
    via.wait_for_log(f"{via.kind}:open", words)


def test_top_shows_failed_handshakes_and_each_clients_transport(tuned_node):
    via = Via(tuned_node, "wss")
    client, failing = via.connect(listener="open"), via.bare("hurried")
    read_to_end(failing.socket)
    assert "failed handshakes" in via.cli("top", "--once").stdout
    assert via.actors(kind="connection", client_id=client.client_id)[0]["transport"] == "wss"


def test_killing_a_handshake_frees_its_place(tuned_node):
    via = Via(tuned_node, "ssl")
    via.expect_crash("handshake:")
    client = via.bare("one")
    (actor,) = wait_until(lambda: via.actors(kind="handshake", supervisor="listener:ssl:one"))
    via.kill_actor(actor["name"])
    assert read_to_end(client.socket) == b""
    via.connect(listener="one").disconnect()


def v2_header(fields=b""):
    body = (
        socket.inet_aton("192.0.2.7")
        + socket.inet_aton("192.0.2.1")
        + struct.pack("!HH", 4321, 1883)
        + fields
    )
    return V2 + b"\x21\x11" + wire.blob(body)


@pytest.mark.parametrize(
    "header", [b"PROXY TCP4 192.0.2.7 192.0.2.1 4321 1883\r\n", v2_header()], ids=["v1", "v2"]
)
def test_a_proxy_header_gives_the_clients_address(any_via, header):
    client = any_via.connect(listener="proxied", header=header)
    shown = any_via.api(f"clients/{client.client_id}")
    assert (shown["ip_address"], shown["port"]) == ("192.0.2.7", 4321)


def test_mqtt_may_share_a_write_with_the_proxy_header(tuned_node):
    client = Via(tuned_node, "tcp").bare("proxied")
    client.send(v2_header(), wire.connect(V5, unique()), wire.PINGREQ)
    assert client.expect(Kind.CONNACK).reason == 0
    assert client.expect(Kind.PINGRESP)


def test_a_proxy_header_is_required_and_has_a_deadline(tuned_node):
    via, before = Via(tuned_node, "tcp"), failures(tuned_node)
    direct, slow = via.bare("proxied"), via.bare("hurried_proxy")
    direct.send_connect()
    slow.send(b"PROXY TCP4")
    assert read_to_end(direct.socket) == read_to_end(slow.socket) == b""
    assert failures(via) == before | {"proxy": before["proxy"] + 1, "timeout": before["timeout"] + 1}


def test_a_proxy_can_vouch_for_a_certificates_name(tuned_node):
    header = v2_header(b"\x20" + wire.blob(b"\x07" + bytes(4) + b"\x22" + wire.blob("meter-7")))
    client = Via(tuned_node, "tcp").connect("", listener="named", header=header)
    assert client.connack.props["assigned_client_id"] == "meter-7"


def test_the_first_access_rule_that_matches_decides_before_any_handshake(any_via):
    assert read_to_end(any_via.bare("denied").socket) == b""
    any_via.wait_for_log("refused 127.0.0.1", f"access rules of {any_via.kind}:denied")
    assert any_via.connect(listener="allowed").ping()
