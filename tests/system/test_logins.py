"""Users, anonymous clients, the owners of sessions, and bans."""

import subprocess

import pytest

from tests.support.client import unique
from tests.support.node import CHECKOUT, listener, weirmq
from tests.support.waiting import PATIENCE, wait_until
from tests.support.wire import V5, V311, Kind, Will

SETTINGS = (
    listener("closed", zone={"allow_anonymous": "false"})
    | listener("flappy", zone={"enable_flapping_detect": "on"})
    | listener("lenient", zone={"enable_ban": "off"})
    | {"flapping_detect_policy": "3, 1m, 5m"}
)
PASSWORD = "open sésame"
BAD_LOGIN, NOT_AUTHORIZED, BANNED = 0x86, 0x87, 0x8A


def add_user(node):
    name = unique("u")
    node.api(f"users/{name}", "PUT", {"password": PASSWORD})
    return {"user": name, "password": PASSWORD}


def code(node, client_id=None, *, version=V5, listener="external", **options):
    return node.dial(version, listener=listener).connect(client_id, **options).reason


def verified_name(node, client):
    return node.api(f"clients/{client.client_id}")["verified_name"]


def test_a_known_user_needs_its_password_even_where_anyone_may_connect(tuned_node, version):
    login = add_user(tuned_node)
    assert verified_name(tuned_node, tuned_node.connect(version=version, **login)) == login["user"]
    for wrong in ("wrong", "", None, "x" * 5000):
        assert (
            code(tuned_node, version=version, **login | {"password": wrong})
            == {V5: BAD_LOGIN, V311: 4}[version]
        )
    assert verified_name(tuned_node, tuned_node.connect(user="stranger", password="any")) is None


def test_a_zone_can_keep_out_all_but_users(tuned_node):
    assert code(tuned_node, listener="closed") == NOT_AUTHORIZED
    assert code(tuned_node, listener="closed", version=V311) == 5
    assert code(tuned_node, listener="closed", user="stranger", password="any") == BAD_LOGIN
    assert code(tuned_node, listener="closed", **add_user(tuned_node)) == 0


def test_packets_sent_behind_a_login_take_effect_only_if_it_succeeds(tuned_node):
    login, topic = add_user(tuned_node), unique()
    watcher = tuned_node.connect().subscribe(topic)
    for password, reason in (("wrong", BAD_LOGIN), (PASSWORD, 0)):
        client = tuned_node.dial()
        client.send_connect(**login | {"password": password}, will=Will(topic))
        client.publish(topic, password)
        assert client.expect(Kind.CONNACK).reason == reason
    assert watcher.payloads(1) == [PASSWORD.encode()] and watcher.drain() == []


def test_a_client_that_leaves_during_its_login_holds_no_session(tuned_node):
    login, client_id = add_user(tuned_node), unique()
    client = tuned_node.dial()
    client.send_connect(client_id, **login)
    client.drop()
    assert code(tuned_node, client_id, **login) == 0


def test_a_crash_of_the_access_actor_leaves_no_login_unanswered(tuned_node):
    login = add_user(tuned_node) | {"password": "wrong"}
    clients = [tuned_node.dial() for _ in range(50)]
    for client in clients:
        client.send_connect(**login)
    wait_until(lambda: tuned_node.actor("access")["logins_waiting"])
    tuned_node.kill_actor("access")
    assert {client.expect(Kind.CONNACK).reason for client in clients} <= {BAD_LOGIN, 0x89}


def test_a_listener_off_loopback_needs_a_decision():
    exposed = ("config", "check", "--set", "listener.tcp.external=1883")
    refused = weirmq(*exposed)
    assert refused.returncode == 1 and "allow_anonymous = false" in refused.stderr
    assert weirmq(*exposed, "--set", "zone.external.allow_anonymous=false").returncode == 0


def test_a_session_is_its_users_alone_also_after_a_crash(start_node):
    node = start_node()
    ann, bob = add_user(node), add_user(node)
    owner = node.connect("id", durable=True, **ann).subscribe("t", 1)
    node.api("bans", "POST", {"kind": "client", "who": "pest"})

    def others_are_refused():
        for other in (bob, {}, {"user": "stranger"}):
            assert code(node, "id", **other) == code(node, "id", durable=True, **other) == NOT_AUTHORIZED

    others_are_refused()
    owner.ping()
    node.restart(kill=True)
    others_are_refused()
    assert code(node, "pest") == BANNED
    node.connect().publish("t", b"kept", 1)
    back = node.connect("id", durable=True, **ann)
    assert back.payloads(1) == [b"kept"]

    anonymous = node.connect()
    node.api("settings/allow_anonymous", "PUT", {"value": "false"})
    assert anonymous.wait_closed() == NOT_AUTHORIZED
    node.kill_actor("access")
    back.ping()
    assert (code(node), code(node, **bob)) == (NOT_AUTHORIZED, 0)


def test_a_new_password_or_a_deletion_disconnects_that_user_alone(tuned_node):
    node, login, client_id = tuned_node, add_user(tuned_node), unique()
    bystander, client = node.connect(**add_user(node)), node.connect(client_id, durable=True, **login)
    node.api(f"users/{login['user']}", "PUT", {"password": "new"})
    assert client.wait_closed() == NOT_AUTHORIZED
    assert code(node, **login) == BAD_LOGIN
    client = node.connect(**login | {"password": "new"})
    node.cli("users", "delete", login["user"])
    assert client.wait_closed() == NOT_AUTHORIZED
    assert node.request(f"/api/v1/clients/{client_id}")[0] == 404
    assert "there is no user" in node.cli("users", "delete", login["user"], check=False).stderr
    bystander.ping()


def test_users_are_added_and_imported_and_no_secret_is_shown(tuned_node, tmp_path):
    node, table = tuned_node, tmp_path / "users.csv"
    table.write_text("name;password\r\nzoë:1/a;from csv\r\n", encoding="utf-16")
    node.cli("users", "add", "piped", "--password-stdin", input=f"{PASSWORD}\r\n")
    node.cli("users", "import", table)
    assert node.cli_json("users", "import", CHECKOUT / "tests/support/mosquitto.passwd")["added"] == 2
    secrets = {"piped": PASSWORD, "zoë:1/a": "from csv", "new": "pässword 7", "old": "secret:6"}
    for name, password in secrets.items():
        assert code(node, listener="closed", user=name, password=password) == 0
    shown = node.cli("users", "list").stdout + str(node.api("users")) + node.log
    assert "zoë:1/a" in shown
    assert not any(secret in shown for secret in (*secrets.values(), "$argon2", "$6$", "$7$"))


@pytest.mark.debian
@pytest.mark.parametrize("scheme", ["sha512", "sha512-pbkdf2"])
def test_mosquittos_tools_make_a_user_and_log_in(tuned_node, tmp_path, scheme):
    def run(*command):
        return subprocess.run(command, capture_output=True, timeout=PATIENCE, check=False).returncode

    assert run("mosquitto_passwd", "-H", scheme, "-c", "-b", tmp_path / "passwd", scheme, "right") == 0
    tuned_node.cli("users", "import", tmp_path / "passwd")
    port = str(tuned_node.address_of("closed")[1])
    publish = ("mosquitto_pub", "-h", "127.0.0.1", "-p", port, "-t", "t", "-n", "-u", scheme, "-P")
    assert run(*publish, "right") == 0 and run(*publish, "wrong") != 0


@pytest.mark.parametrize("kind", ["client", "user", "address"])
def test_a_ban_disconnects_and_keeps_out_until_it_is_lifted(tuned_node, kind):
    node, login, client_id = tuned_node, add_user(tuned_node), unique()
    who = {"client": client_id, "user": login["user"], "address": "127.0.0.0/8"}[kind]
    client, spared = node.connect(client_id, **login), node.connect(listener="lenient", **login)
    node.cli("bans", "add", f"--{kind}", who, "--for", "1h", "--reason", "noise")
    assert client.wait_closed() == NOT_AUTHORIZED
    assert (code(node, client_id, **login), code(node, client_id, version=V311, **login)) == (BANNED, 5)
    (ban,) = [ban for ban in node.cli_json("bans", "list") if ban["who"] == who]
    assert (ban["reason"], round(ban["until"] - ban["since"])) == ("noise", 3600)
    spared.ping()
    node.cli("bans", "delete", f"--{kind}", who)
    assert code(node, client_id, **login) == 0


def test_a_ban_ends_by_itself(tuned_node):
    who = unique()
    tuned_node.api("bans", "POST", {"kind": "client", "who": who, "seconds": 0.2})
    wait_until(lambda: code(tuned_node, who) == 0)
    assert who not in str(tuned_node.api("bans"))


def test_a_flapping_client_is_banned_but_refused_logins_do_not_count(tuned_node):
    node, login, who = tuned_node, add_user(tuned_node), unique()
    client = node.connect(who, listener="flappy", **login)
    assert {code(node, who, listener="flappy") for _ in range(4)} == {NOT_AUTHORIZED}
    client.ping()
    node.connect(who, listener="flappy", **login).ping()
    assert node.connect(who, listener="flappy", **login).wait_closed() == NOT_AUTHORIZED
    assert code(node, who, listener="flappy", **login) == BANNED
    assert node.counters()["flapping_bans"] == 1


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("PUT", "users/a%0Ab", {"password": "x"}),
        ("PUT", "users/a", {"password": ""}),
        ("PUT", "users/a", {"password": "\ud800"}),
        ("POST", "users", {"text": "user,password\na,b"}),
        ("POST", "bans", {"kind": "address", "who": "example"}),
        ("POST", "bans", {"kind": "client", "who": "a", "seconds": 0}),
    ],
)
def test_a_bad_request_changes_nothing(tuned_node, method, path, body):
    before = tuned_node.api("users"), tuned_node.api("bans")
    assert tuned_node.request(f"/api/v1/{path}", method, body)[0] == 400
    assert (tuned_node.api("users"), tuned_node.api("bans")) == before
