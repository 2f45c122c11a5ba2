"""Quotas through changes, kills and restarts, and the settings that shape them."""

import pytest

from tests.support.client import numbers, unique
from tests.support.node import ANY_PORTS, weirmq
from tests.support.quotas import SHORT_WINDOW, Tenant, receive, throttle_time
from tests.support.waiting import wait_until
from tests.support.wire import Kind

SETTINGS = SHORT_WINDOW
HOURS = bytes(50_000)


def muted_producer(tenant):
    """It has one message held."""
    client = tenant.connect()
    assert throttle_time(client.publish(tenant.topic, HOURS, 1))
    tenant.send(client, [b"held"], 1)
    client.ping()
    return client


@pytest.mark.parametrize("change", ["delete", "unlimited", "raise", "a more specific rule"])
def test_a_change_frees_a_muted_client_at_once(tuned_node, change):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    client = muted_producer(tenant)
    if change == "delete":
        tenant.delete()
    elif change == "a more specific rule":
        tenant.set(client=client.client_id, producer_byte_rate="1MB")
    else:
        tenant.set(producer_byte_rate="1MB" if change == "raise" else "unlimited")
    assert throttle_time(client.expect(Kind.PUBACK)) is None
    wait_until(lambda: tuned_node.api(f"clients/{client.client_id}")["state"] == "connected")


def test_usage_survives_a_change_and_other_changes_free_nobody(tuned_node):
    tenant = Tenant(tuned_node, producer_byte_rate=10)
    client = muted_producer(tenant)
    Tenant(tuned_node, message_rate=5).delete()
    tenant.set(max_connections=5)
    tenant.set(producer_byte_rate=100)
    wait_until(lambda: any(row["muted"] and 450 < row["delay"] < 500 for row in tenant.groups()))
    client.ping()
    assert not client.take(Kind.PUBACK)


def test_a_new_quota_binds_those_who_are_connected(tuned_node):
    tenant = Tenant(tuned_node)
    client = tenant.connect()
    tenant.set(producer_byte_rate=10)
    assert throttle_time(client.publish(tenant.topic, HOURS, 1))


def test_idle_groups_are_forgotten(start_node):
    node = start_node(SETTINGS)
    node.api("quotas", "PUT", {"default_user": True, "message_rate": 100, "max_connections": 1})
    for _ in range(30):
        client = node.connect(user=unique())
        client.publish("x", b"", 1)
        client.reset()
        hasty = node.dial()
        hasty.send_connect(user=unique())
        hasty.reset()
    assert node.api("quotas/groups")
    wait_until(lambda: not node.actors(kind="limiter"), "the limiters to end")
    assert node.api("quotas/groups") == []
    assert node.counters()["throttled_now"] == 0


@pytest.mark.parametrize("victim", ["group", "limiters", "quotas"])
def test_a_kill_drops_no_client_loses_no_message_and_lifts_no_quota(tuned_node, victim):
    rates = {"message_rate": 100, "consumer_byte_rate": 3000, "request_percentage": 1000}
    tenant = Tenant(tuned_node, **rates, max_connections=2)
    watcher, reader, writer = tenant.watch(), tenant.connect().subscribe(tenant.topic, 1), tenant.connect()
    tenant.send(writer, numbers(170), 1)
    messages = receive(watcher, 101)
    for _ in range(3):
        tuned_node.kill_actor(wait_until(tenant.groups)[0]["name"] if victim == "group" else victim)
        messages += receive(watcher, 5)
    messages += receive(watcher, 170 - len(messages))
    assert [message.payload for message in messages] == numbers(170) == reader.payloads(170)
    tenant.assert_paced(messages, 100, slack=1 + 3 * 2)  # Each kill forgives the debt of one resume.
    assert len(writer.settle(170, 1)) == 170
    assert tenant.try_connect() == 0x97
    tenant.delete()
    assert tenant.try_connect() == 0

    def counts_agree():
        muted = sum(row["muted"] for row in tuned_node.api("quotas/groups"))
        return tuned_node.counters()["throttled_now"] == muted

    wait_until(counts_agree)


def test_quotas_survive_a_kill_of_the_node(start_node):
    node = start_node(SETTINGS)
    kept, deleted = Tenant(node, producer_byte_rate=10), Tenant(node, producer_byte_rate=10)
    node.api("quotas", "PUT", {"default_user": True, "client": "true", "message_rate": "unlimited"})
    deleted.delete()
    before = node.api("quotas")
    node.restart(kill=True)
    assert node.api("quotas") == before
    assert throttle_time(kept.connect().publish("x", HOURS, 1))
    assert throttle_time(deleted.connect().publish("x", HOURS, 1)) is None


def test_the_window_algorithm_gives_kafkas_delays_and_can_be_chosen_live(start_node):
    node = start_node({"quota.principal": "claimed"})
    node.api("settings/quota.algorithm", "PUT", {"value": "window"})
    tenant = Tenant(node, producer_byte_rate=1000)
    client = tenant.connect()
    header = len(client.encode("x", bytes(5000), 1)) - 5000
    assert throttle_time(client.publish("x", bytes(10_000 - header), 1)) is None
    assert 4 <= throttle_time(client.publish("x", bytes(5000 - header), 1)) <= 5
    capped = Tenant(node, request_percentage=0.0001)
    capped.connect().publish("x")
    assert capped.wait_until_muted()["delay"] <= 1

    node.api("settings/quota.window.num", "PUT", {"value": "2"})
    paced = Tenant(node, consumer_byte_rate=10_000, message_rate=100)
    reader = paced.connect().subscribe(paced.topic, 1)
    payloads = [each.ljust(100) for each in numbers(105)]
    assert {ack.reason for ack in paced.connect().publish_all(paced.topic, payloads, 1)} == {0}
    messages = receive(reader, 105)
    assert [message.payload for message in messages] == payloads
    assert messages[-1].arrived - paced.started > 0.2


def test_the_default_rates_come_below_every_level(start_node):
    node = start_node({"quota.producer.default": "10"})
    node.api("quotas", "PUT", {"client": "free", "producer_byte_rate": "unlimited"})
    assert throttle_time(node.connect("free").publish("x", HOURS, 1)) is None
    held = node.connect()
    assert throttle_time(held.publish("x", HOURS, 1))
    assert throttle_time(node.connect().publish("x", b"", 1)) is None
    held.send(held.encode("x", b"", 1))
    node.api("settings/quota.producer.default", "PUT", {"value": "unlimited"})
    held.expect(Kind.PUBACK)
    node.api("settings/quota.consumer.default", "PUT", {"value": "10"})
    held.subscribe("y").publish_all("y", [HOURS, b"waits"])
    wait_until(lambda: node.api(f"clients/{held.client_id}")["rule"] == "consumer_byte_rate")


FUNCTION = """
import threading

def tenant_of(client):
    if client.username == "stuck":
        threading.Event().wait(5)
    return {"a": "by-function", "stuck": "late", "odd": 7, None: None}[client.username]
"""


def counts_as(node, **login):
    return node.api(f"clients/{node.connect(**login).client_id}")["quota_user"]


@pytest.mark.parametrize(
    ("principal", "named", "nameless"),
    [
        ("anonymous", "ANONYMOUS", "ANONYMOUS"),
        ("address", "127.0.0.1", "127.0.0.1"),
        ("claimed", "a", "ANONYMOUS"),
        ("tenants.tenant_of", "by-function", "ANONYMOUS"),
    ],
)
def test_the_user_is_the_verified_name_or_else_the_principal(
    start_node, tmp_path, principal, named, nameless
):
    (tmp_path / "tenants.py").write_text(FUNCTION)
    node = start_node({"quota.principal": principal}, env={"PYTHONPATH": str(tmp_path)})
    node.cli("users", "add", "alice", "--password-stdin", input="a long secret\n")
    assert (counts_as(node, user="a"), counts_as(node)) == (named, nameless)
    for user, count in ((named, 3), ("alice", 1)):
        node.api("quotas", "PUT", {"user": user, "max_connections": count})
    assert counts_as(node, user="alice", password="a long secret") == "alice"
    assert node.dial().connect(user="alice", password="a long secret").reason == 0x97
    reasons = [node.dial().connect(user="a").reason for _ in range(3)]
    assert reasons == ([0, 0x97, 0x97] if named == nameless else [0, 0, 0x97])


def test_a_principal_function_that_fails_or_hangs_costs_only_its_clients_name(start_node, tmp_path):
    (tmp_path / "tenants.py").write_text(FUNCTION)
    settings = {"quota.principal": "tenants.tenant_of", "hook.timeout": "1s"}
    node = start_node(settings, env={"PYTHONPATH": str(tmp_path)})
    stuck = node.dial()
    stuck.send_connect(user="stuck")
    assert [counts_as(node, user=user) for user in ("unknown", "odd")] == ["ANONYMOUS"] * 2
    assert stuck.expect(Kind.CONNACK).reason == 0
    assert node.api(f"clients/{stuck.client_id}")["quota_user"] == "ANONYMOUS"
    for cause in ("raised KeyError", "returned a int", "did not return"):
        node.wait_for_log("principal", cause)
    assert node.request("/api/v1/settings/quota.principal", "PUT", {"value": "os.getenv"})[0] == 400
    node.kill()


def test_a_principal_that_cannot_be_imported_stops_the_start(tmp_path):
    done = weirmq("start", "--data-dir", tmp_path, *ANY_PORTS, "--set=quota.principal=nowhere.tenant_of")
    assert done.returncode
    assert "quota.principal = nowhere.tenant_of: cannot import it" in done.stderr
    assert "Traceback" not in done.stderr
