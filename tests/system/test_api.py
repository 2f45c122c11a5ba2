"""The HTTP API of a real node."""

import contextlib
import json
import resource
import socket

import psutil
import pytest

from broker.admin.routes import ROUTES
from tests.support.client import unique
from tests.support.node import CHECKOUT
from tests.support.waiting import wait_until

TYPES = {
    "object": dict,
    "array": list,
    "string": str,
    "integer": int,
    "number": int | float,
    "boolean": bool,
    "null": type(None),
}


def conform(value, schema, where):
    kinds = [schema["type"]] if isinstance(schema["type"], str) else schema["type"]
    assert any(isinstance(value, TYPES[kind]) for kind in kinds), f"{where} is {value!r}, not {kinds}"
    for name, member in schema.get("properties", {}).items():
        conform(value[name], member, f"{where}.{name}")
    for item in value if "items" in schema else ():
        conform(item, schema["items"], f"{where}[]")
    for name in value if "additionalProperties" in schema else ():
        conform(value[name], schema["additionalProperties"], f"{where}.{name}")


def refusal(node, path, method="GET", **options):
    status, headers, body = node.request(path, method, **options)
    assert headers["Content-Type"] == "application/json"
    error = json.loads(body)
    return status, error["code"], error["message"]


def test_everything_under_the_prefix_needs_the_token(node):
    paths = {(route.method, route.path.replace("{name}", "router")) for route in ROUTES if route.needs_token}
    others = {
        ("GET", "/api/v1"),
        ("GET", "/api/v1/nothing"),
        ("GET", "//api/v1/status"),
        ("PUT", "/api/v1/stop"),
    }
    wrong = ["Bearer", f"Bearer {node.token[:-1]}", f"Basic {node.token}", "Bearer \xe9"]
    for method, path in paths | others:
        for headers in ({}, *({"Authorization": each} for each in wrong)):
            assert refusal(node, path, method, headers=headers)[:2] == (401, "unauthorized"), (path, headers)
    assert node.request("/%61pi/v1/status", headers={})[0] == 404


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/metrics", "/readyz?verbose"])
def test_probes_need_no_token(node, path):
    assert node.request(path, headers={})[0] == 200
    assert node.request(path, "HEAD", headers={})[0] == 200


def test_the_openapi_document_the_routes_the_answers_and_the_manual_agree(node):
    node.connect()
    paths = node.api("openapi.json")["paths"]
    listed = {(method.upper(), path) for path in paths for method in paths[path]}
    assert listed == {(route.method, route.path) for route in ROUTES}
    manual = (CHECKOUT / "docs/api.md").read_text()
    for method, path in listed:
        assert f"`{method} {path}`" in manual
    for path, operations in paths.items():
        target = path.replace("{name}", "router")
        allowed = node.request(target, "TRACE")[1]["Allow"].lower().split(", ")
        assert set(allowed) - {"head", "options"} == set(operations)
        content = operations.get("get", {}).get("responses", {}).get("200", {}).get("content", {})
        if "application/json" in content and "{" not in target:
            status, _, body = node.request(target)
            assert status == 200, (path, body)
            conform(json.loads(body), content["application/json"]["schema"], path)


@pytest.mark.parametrize(
    ("path", "status", "code", "cause"),
    [
        ("nothing", 404, "not_found", "openapi.json"),
        ("actors/%1b%ff", 404, "not_found", "\\x1b"),
        ("stop", 405, "method_not_allowed", "POST"),
        ("actors?limit=10001", 400, "bad_request", "limit must be a whole number from 1 to 10000"),
        ("actors?page=0", 400, "bad_request", "page must be"),
        ("actors?page=" + "9" * 5000, 400, "bad_request", "page must be"),
        ("actors?limit=", 400, "bad_request", "limit must be"),
        ("actors?limit=1&limit=2", 400, "bad_request", "more than once"),
        ("actors?sort=size", 400, "bad_request", "one of cpu, messages"),
        ("actors?knid=router", 400, "bad_request", "unknown parameter 'knid'"),
        ("top?window=nan", 400, "bad_request", "window must be"),
        ("actors/router?payloads=maybe", 400, "bad_request", "true or false"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_an_error_is_json_with_a_code_and_the_cause(node, path, status, code, cause):
    found = refusal(node, f"/api/v1/{path}")
    assert found[:2] == (status, code)
    assert cause in found[2]


def test_a_killed_api_drops_no_client_and_returns_with_the_same_port_and_token(start_node):
    node, topic = start_node(), unique()
    client = node.connect().subscribe(topic, 1)
    process = psutil.Process(node.pid)
    before = process.num_fds(), process.num_threads()
    for restarts in range(1, 13):
        node.kill_actor("admin")
        assert node.actor("admin")["restarts"] == restarts
    node.connect().publish(topic, b"still here", 1)
    assert client.receive().payload == b"still here"
    wait_until(lambda: (process.num_fds() - 1, process.num_threads()) == before, "no leak")
    token = node.token
    assert node.restart().token == token


def test_a_node_that_is_out_of_descriptors_still_answers(start_node):
    node = start_node()
    process = psutil.Process(node.pid)
    limit = process.num_fds() + 10
    process.rlimit(resource.RLIMIT_NOFILE, (limit, limit))
    with contextlib.ExitStack() as stack:
        for _ in range(40):
            stack.enter_context(socket.create_connection(node.address))
        wait_until(lambda: process.num_fds() >= limit, "the node to run out")
        for _ in range(10):
            status = node.api("status")
            assert status["memory"] > 0
            assert status["descriptors"] >= limit - 1
        for path in ("/metrics", "/readyz", "/api/v1/top", "/api/v1/actors/router", "/api/v1/tree"):
            assert node.request(path)[0] == 200
    assert node.connect().ping()
