"""`weirmq quota`, its API, and the places where a muted group shows."""

import json

import pytest

from tests.support.client import unique
from tests.support.quotas import Tenant
from tests.system.test_api import conform
from tests.system.test_top import drive

SETTINGS = {"quota.principal": "claimed", "quota.client_group": "^(.+)-[0-9]+$"}


def test_quotas_are_set_listed_explained_and_deleted(start_node):
    node = start_node(SETTINGS)
    said = node.cli("quota", "set", "--user", "acme", "producer_byte_rate=10MB", "request_percentage=2.5")
    assert said.stdout == "user 'acme': producer_byte_rate=10MB request_percentage=2.5\n"
    node.cli("quota", "set", "--user", "acme", "--client", "meter", "producer_byte_rate=unlimited")
    node.cli("quota", "set", "--default-user", "--default-client", "message_rate=100")
    assert [(row["level"], row["values"]) for row in node.cli_json("quota", "list")] == [
        (1, {"producer_byte_rate": "unlimited"}),
        (3, {"producer_byte_rate": 10 * 2**20, "request_percentage": 2.5}),
        (5, {"message_rate": 100}),
    ]
    lines = node.cli("quota", "explain", "--user", "acme", "--client", "meter-0042").stdout.splitlines()
    assert [line[0] for line in lines[1:9]] == list("12345678")
    assert [line.split()[-1] for line in lines[1:6]] == [
        *("producer_byte_rate", "-", "request_percentage", "-", "message_rate")
    ]
    left = node.cli_json("quota", "delete", "--user", "acme", "request_percentage")
    assert (left["values"], left["stored"]) == ({"producer_byte_rate": 10 * 2**20}, True)
    node.cli("quota", "delete", "--default-user", "--default-client", "message_rate=100")
    node.cli("quota", "delete", "--user", "acme")
    assert node.cli("quota", "list").stdout.split("\n")[1:] == [
        "1      user 'acme' and client 'meter'  producer_byte_rate=unlimited",
        "",
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("set --user u message_rate=5 producer_byte_rate=fast", "producer_byte_rate='fast'"),
        ("set --user u producer_rate=5", "the nearest is producer_byte_rate"),
        ("set --user u message_rate", "expected KEY=VALUE"),
        ("set message_rate=5", "give --user"),
        ("set --user u --default-user message_rate=5", "not both"),
        ("delete --user u", "no quota is set for user 'u'"),
    ],
)
def test_a_bad_command_names_its_fault_and_changes_nothing(tuned_node, arguments, cause):
    before, done = tuned_node.api("quotas"), tuned_node.cli("quota", *arguments.split(), check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert cause in done.stderr
    assert tuned_node.api("quotas") == before


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        *(({"message_rate": bad}, "message_rate") for bad in (0, -1, True, [1], 1e300, float("nan"), "")),
        ({"max_connections": 1.5}, "max_connections"),
        ({"consumer_byte_rate": "9" * 5000}, "consumer_byte_rate"),
        ({"bytes": 1}, "'bytes'"),
        ({"user": ""}, "user must have"),
        ({"default_user": True}, "not both"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_names_its_fault_and_changes_nothing(tuned_node, body, cause):
    before = tuned_node.api("quotas")
    status, _, answer = tuned_node.request(
        "/api/v1/quotas", "PUT", {"user": "u", "request_percentage": 5} | body
    )
    assert status == 400
    assert cause in json.loads(answer)["message"]
    assert tuned_node.api("quotas") == before


def test_a_name_stays_text(tuned_node):
    name = unique() + "\x1b[2J\n/%&é"
    outputs = [tuned_node.cli("quota", "set", "--user", name, "message_rate=0.001").stdout]
    client = tuned_node.connect(user=name)
    client.publish("x", b"", 1)
    outputs += [tuned_node.cli("top", "--groups").stdout, tuned_node.request("/metrics")[2].decode()]
    outputs += [tuned_node.cli("quota", "delete", "--user", name).stdout, tuned_node.log]
    assert all(name[:13] in text and "\x1b" not in text for text in outputs)


def test_without_a_store_a_change_comes_with_a_warning(start_node):
    done = start_node({"store.mode": "memory"}).cli("quota", "set", "--default-client", "message_rate=1")
    assert "will not survive a restart" in done.stderr


def test_a_muted_group_can_be_found_from_every_side(tuned_node):
    node, calm, tenant = tuned_node, Tenant(tuned_node, message_rate=10), Tenant(tuned_node)
    tenant.set(producer_byte_rate=100, max_connections=5)
    calm.connect()
    client, group = tenant.connect(), f"user '{tenant.user}'"
    client.publish("x", bytes(100_000), 1)

    explained = node.api(f"quotas/explain?user={tenant.user}")
    usage = explained["quotas"][0]
    assert (usage["level"], usage["group"], usage["muted"]) == (3, group, 1)
    assert (usage["observed"], usage["delay"]) == pytest.approx((10_000, 990), rel=0.1)
    first = node.cli_json("top", "--groups", "--once")["groups"][0]
    assert (first["user"], first["kind"], first["quota"]) == (tenant.user, "producer_byte_rate", 100)
    shown = node.cli("clients", "show", client.client_id).stdout
    assert f"by producer_byte_rate, 0 packets held, in the group of {group}" in shown
    assert "max_connections" in shown
    detail = node.cli("actors", "show", first["name"]).stdout
    assert all(part in detail for part in (group, "100B/s", "RESUME IN"))
    node.wait_for_log(f"the group of {group} is throttled by producer_byte_rate=100 of {group}")
    metric = f'weirmq_quota_throttled_total{{rule="producer_byte_rate of {group}"}} 1.0'
    assert metric in node.request("/metrics")[2].decode()
    paths = node.api("openapi.json")["paths"]
    for path, answer in (("quotas/explain", explained), ("quotas/groups", [first])):
        content = paths[f"/api/v1/{path}"]["get"]["responses"]["200"]["content"]
        conform(answer, content["application/json"]["schema"], path)

    async def scenario(screen):
        await screen.press("o")
        await screen.shows("GROUP", "MUTED", "producer_byte_rate", "100B/s", f"{group}: producer_byte_rate")
        await screen.press("enter")
        await screen.shows(first["name"], "Quotas")

    drive(node, scenario)
    tenant.delete(kind="producer_byte_rate")
    node.wait_for_log(group, "is no longer throttled")
    assert [row["kind"] for row in tenant.groups()] == ["max_connections"]
