import math

import pytest

from broker.config import ConfigError, Rate, load_settings

LIMIT = "zone.external.publish_limit"
VARIABLE = "WEIRMQ_ZONE__EXTERNAL__PUBLISH_LIMIT"
LISTENER = "listener.tcp.external"


def load(*overrides, **options):
    return load_settings(overrides=overrides, **options)


def problems(*overrides, **options):
    with pytest.raises(ConfigError) as refusal:
        load(*overrides, **options)
    return refusal.value.problems


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "weirmq.conf"
    path.write_text(f"{LIMIT} = 9,1s\n{LIMIT} = 1,1s\n")
    return path


def test_the_defaults_listen_on_loopback_and_limit_no_rate():
    settings = load()
    listener, websocket = settings.listeners
    assert (websocket.id, websocket.host, websocket.port) == ("ws:external", "127.0.0.1", 8083)
    assert (listener.id, listener.host, listener.port) == ("tcp:external", "127.0.0.1", 1883)
    assert (settings.http_host, settings.http_port) == ("127.0.0.1", 18083)
    assert listener.zone is settings.zones["external"]
    assert (listener.zone.publish_limit, listener.bytes_limit, listener.max_conn_rate) == (None, None, None)
    assert listener.zone.session_expiry_interval == math.inf
    assert settings.warnings == ()


def test_each_layer_overrides_the_one_before(file):
    def outcome(settings):
        return settings.zones["external"].publish_limit, settings.source(LIMIT)

    environ = {VARIABLE: "2,1s"}
    assert outcome(load()) == (None, "default")
    assert outcome(load(file=file)) == (Rate(1, 1), f"{file}:2")
    assert outcome(load(file=file, environ=environ)) == (Rate(2, 2), VARIABLE)
    assert outcome(load(f"{LIMIT}=3,1s", file=file, environ=environ)) == (Rate(3, 3), "--set")
    assert outcome(load(file=file, environ={VARIABLE: ""})) == (None, "default")


def test_a_port_offset_moves_only_the_default_ports():
    moved = load(port_offset=7)
    assert (moved.listeners[0].port, moved.http_port, moved.node_name) == (1890, 18090, "weirmq-7@127.0.0.1")
    fixed = load(f"{LISTENER}=127.0.0.1:1883", "api.listener=[::1]:80", port_offset=7)
    assert (fixed.listeners[0].port, fixed.http_host, fixed.http_port) == (1883, "::1", 80)
    assert "moves port 18083 to 68083" in problems(port_offset=50000)[0]


def test_a_zone_inherits_the_mqtt_keys_that_it_does_not_override():
    settings = load(
        "zone.lab.max_qos_allowed=0",
        "mqtt.max_qos_allowed=1",
        "listener.tcp.b=[::1]:0",
        "listener.tcp.b.zone=Lab",
    )
    assert [listener.zone.max_qos_allowed for listener in settings.listeners] == [1, 0, 1]
    assert settings.effective()["zone.external.max_qos_allowed"] == 1
    assert settings.warnings == ()


def test_the_newer_name_of_a_limit_wins_with_a_warning():
    settings = load(
        "zone.external.rate_limit.conn_messages_in=5,1s",
        "zone.external.rate_limit.conn_bytes_in=1KB,1s",
        f"{LIMIT}=1,1s",
        f"{LISTENER}.rate_limit=1,2",
    )
    listener = settings.listeners[0]
    assert (listener.zone.publish_limit, listener.bytes_limit) == (Rate(5, 5), Rate(1024, 1024))
    assert settings.effective()[LIMIT] == "5,1s"
    assert [warning.split()[1] for warning in settings.warnings] == [LIMIT, f"{LISTENER}.rate_limit"]


def test_a_listeners_byte_limit_holds_when_its_zone_has_none():
    assert load(f"{LISTENER}.rate_limit=1024,4096").listeners[0].bytes_limit == Rate(1024, 4096)


def test_off_removes_a_listener():
    settings = load(f"{LISTENER}=off", "listener.tcp.other=[::1]:0")
    assert [listener.id for listener in settings.listeners] == ["tcp:other", "ws:external"]


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        (["zone.lab.max_inflight=1"], "no listener uses zone lab"),
        ([f"{LISTENER}.zone=lab"], "zone lab, which has no settings"),
        ([f"{LISTENER}=off", "listener.ws.external=off"], "no client can connect"),
        (["listener.tcp.b=off", "listener.tcp.b.backlog=1"], "listener.tcp.b is off"),
    ],
)
def test_a_setting_without_effect_is_warned_of(overrides, warning):
    (only,) = load(*overrides).warnings
    assert warning in only


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("zone.external.publish_limt", LIMIT),
        ("zone.lab.publishlimit", "zone.lab.publish_limit"),
        ("publish_limit", LIMIT),
        ("zone.publish_limit", LIMIT),
        ("zone.*.publish_limit", LIMIT),
        (f"{LISTENER}.publish_limit", LIMIT),
        ("listener.tcp.max_connections", f"{LISTENER}.max_connections"),
        ("listener.udp.external", LISTENER),
        ("mqtt.max_packet", "mqtt.max_packet_size"),
        ("listner.tcp.b.backlg", "listener.tcp.b.backlog"),
        ("nod.name", "node.name"),
    ],
)
def test_an_unknown_key_is_told_the_nearest_valid_one(key, nearest):
    (problem,) = problems(f"{key}=1")
    assert problem.startswith(f"--set: unknown key '{key}'")
    assert problem.endswith(f"the nearest valid key is {nearest}")


def test_every_problem_is_reported_at_once_with_its_key_and_place(file):
    file.write_text(f"\n{LIMIT} = 10,100\n")
    found = problems(f"{LIMIT}=1,1s", "listener.tcp.b.backlog=1", file=file, environ={VARIABLE: "0,1s"})
    assert len(found) == 3
    assert found[0].startswith(f"{file}:2: {LIMIT} = '10,100'")
    assert found[1].startswith(f"{VARIABLE}: {LIMIT} = '0,1s'")
    assert found[2].startswith("--set: listener.tcp.b.backlog is for a listener that has no address")


def test_a_bad_address_is_not_also_reported_as_a_missing_one():
    (problem,) = problems("listener.tcp.b=nonsense", "listener.tcp.b.backlog=1")
    assert "IP:PORT" in problem


def test_two_keys_cannot_share_an_address_unless_its_port_is_any():
    assert f"also the address of {LISTENER}" in problems("listener.tcp.b=127.0.0.1:1883")[0]
    assert len(load("listener.tcp.a=0", "listener.tcp.b=0", "allow_anonymous=on").listeners) == 4


def test_a_misspelt_variable_is_an_error_and_a_foreign_one_is_not():
    (problem,) = problems(environ={"WEIRMQ_ZONE_EXTERNAL_PUBLISH_LIMIT": "1,1s"})
    assert VARIABLE in problem
    foreign = ["WEIRMQ_PORT", "WEIRMQ_PORT_1883_TCP_ADDR", "WEIRMQ_SERVICE_HOST", "WEIRMQ_SERVICE_PORT_MQTT"]
    environ = dict.fromkeys([*foreign, "WEIRMQ_DATA_DIR", "WEIRMQ_URL", "WEIRMQ_TOKEN", "HOME"], "x")
    assert [warning.partition(":")[0] for warning in load(environ=environ).warnings] == foreign


def test_effective_values_are_shown_as_a_user_writes_them():
    shown = load(f"{LIMIT}=10,1s", "mqtt.retain_available=off", f"{LISTENER}.max_conn_rate=5").effective()
    assert shown[LIMIT] == "10,1s"
    assert shown["mqtt.retain_available"] is False
    assert shown["mqtt.max_packet_size"] == "16MB"
    assert shown[f"{LISTENER}.max_conn_rate"] == 5
    assert shown[f"{LISTENER}.rate_limit"] is None


def test_what_is_shown_loads_back_to_the_same_settings():
    settings = load(f"{LIMIT}=10,1m", "mqtt.max_topic_levels=3", "listener.tcp.b=[::1]:0", port_offset=2)
    assert load(*(f"{k}={v}" for k, v in settings.effective().items() if v is not None)) == settings
