"""The HTTP server's bounds."""

import contextlib
import json
import socket
from urllib.parse import urlsplit

import pytest

from broker.admin import server
from tests.support.waiting import PATIENCE


def dial(rig):
    return socket.create_connection(("127.0.0.1", urlsplit(rig.url).port), PATIENCE)


def answer(peer):
    data = b""
    with contextlib.suppress(ConnectionResetError):
        while chunk := peer.recv(65536):
            data += chunk
    head, _, body = data.partition(b"\r\n\r\n")
    return (int(head.split()[1]), json.loads(body).get("code")) if data else None


def exchange(rig, request):
    with dial(rig) as peer:
        peer.sendall(request)
        peer.shutdown(socket.SHUT_WR)
        return answer(peer)


def post(rig, headers, body=b""):
    head = (
        f"POST /api/v1/actors/workers/kill HTTP/1.1\r\nAuthorization: Bearer {rig.token}\r\n{headers}\r\n\r\n"
    )
    return head.encode() + body


def test_what_is_not_http_or_is_too_long_gets_a_json_error(rig):
    assert exchange(rig, b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x3c\x00\x00") == (400, "bad_request")
    assert exchange(rig, b"GET / HTTP/9\r\n\r\n") == (400, "bad_request")
    assert exchange(rig, b"GET /" + b"a" * server.MAX_LINE + b" HTTP/1.1\r\n\r\n") == (414, "too_large")
    long_head = b"GET /healthz HTTP/1.1\r\nX: " + b"a" * server.MAX_HEAD + b"\r\n\r\n"
    assert exchange(rig, long_head) == (400, "bad_request")


def test_a_bad_body_is_refused_and_nothing_is_done(rig, caplog):
    large = b" " * (server.MAX_BODY + 1)
    chunked = "Transfer-Encoding: chunked"
    for headers, body, wanted in [
        (f"Content-Length: {10**12}", b"", (413, "too_large")),
        (f"Content-Length: {len(large)}", large, (413, "too_large")),
        (chunked, b"%x\r\n%s\r\n0\r\n\r\n" % (len(large), large), (413, "too_large")),
        (chunked, b"zz\r\n", (400, "bad_request")),
        ("Content-Length: 10", b"{}", (400, "bad_request")),
        ("Content-Length: -1", b"", (400, "bad_request")),
        ("Content-Length: 2", b"[]", (400, "bad_request")),
        ("Content-Length: 2", b"\xff{", (400, "bad_request")),
        ("Content-Length: 7", b'{"a":1}', (400, "bad_request")),
        ("Content-Length: 100000", b"[" * 100_000, (400, "bad_request")),
    ]:
        assert exchange(rig, post(rig, headers, body)) == wanted, (headers, body[:10])
    assert rig.api.get("actors/workers")["restarts"] == 0
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_more_slow_clients_than_there_are_places_keep_nobody_out(rig):
    with contextlib.ExitStack() as stack:
        slow = [stack.enter_context(dial(rig)) for _ in range(server.MAX_CONNECTIONS + 40)]
        for peer in slow[-10:]:
            peer.sendall(b"GET /healthz HTTP/1.1\r\n")
        assert rig.api.get("status")["ready"]
        slow[0].settimeout(server.PATIENCE / 2)
        assert answer(slow[0]) is None
        slow[-1].sendall(b"\r\n")
        assert answer(slow[-1]) == (200, None)


@pytest.mark.parametrize("stage", ["nothing", "head", "body"])
def test_a_request_that_does_not_arrive_in_time_is_ended(rig, monkeypatch, stage):
    sent, wanted = {
        "nothing": (b"", None),
        "head": (b"GET /healthz HTTP/1.1\r\nX: ", (408, "timeout")),
        "body": (post(rig, "Content-Length: 2", b"{"), (408, "timeout")),
    }[stage]
    with monkeypatch.context() as patch:
        patch.setattr(server, "PATIENCE", 0.5)
        with dial(rig) as peer:
            peer.sendall(sent)
            assert answer(peer) == wanted
