"""The keys of TLS, WebSocket and PROXY listeners."""

import pytest

from broker.config import ConfigError, load_settings

SSL = "listener.ssl.a"
SECURE = (f"{SSL}=127.0.0.1:0", f"{SSL}.certfile=cert.pem")


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (SECURE[:1], "needs a certificate"),
        (["listener.wss.external.certfile=c"], "has no address"),
        ([*SECURE, f"{SSL}.verify=verify_peer"], "needs a cacertfile"),
        ([*SECURE, f"{SSL}.fail_if_no_peer_cert=true"], "needs verify = verify_peer"),
        ([*SECURE, f"{SSL}.peer_cert_as_username=cn"], "needs verify = verify_peer"),
        ([*SECURE, f"{SSL}.tls_versions=tlsv1.1"], "older versions are not spoken"),
        (["listener.tcp.external.peer_cert_as_username=cn"], "needs proxy_protocol = on"),
        (["listener.tcp.external.access.3=deny 10.0.0.0/40"], "a network such as"),
        (["listener.tcp.external.certfile=c"], "unknown key"),
        (["listener.ws.external.mqtt_path=mqtt"], "a path such as /mqtt"),
        (["api.keyfile=k"], "needs api.certfile"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(overrides, words):
    with pytest.raises(ConfigError) as refusal:
        load_settings(overrides=overrides)
    (problem,) = refusal.value.problems
    assert words in problem


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("tls_versions=tlsv1.2,tlsv1.1", "tlsv1.1, which will not be spoken"),
        ("ciphers=TLS_AES_256_GCM_SHA384", "suites of TLS 1.3"),
        ("cacertfile=ca.pem", "has no effect"),
        ("depth=3", "has no effect"),
    ],
)
def test_an_option_that_does_less_than_it_says_is_warned_of(option, words):
    (warning,) = load_settings(overrides=[*SECURE, f"{SSL}.{option}"]).warnings
    assert words in warning


def test_a_keys_password_is_never_shown():
    overrides = [*SECURE, f"{SSL}.key_password=sesame", "api.certfile=c", "api.key_password=sesame"]
    settings = load_settings(overrides=overrides)
    assert settings.http_tls.key_password == "sesame"
    assert "sesame" not in repr(settings) + repr(settings.effective())


def test_only_tcp_and_websocket_have_a_default_listener_and_the_offset_moves_both():
    found = {each.id: each.port for each in load_settings(port_offset=5).listeners}
    assert found == {"tcp:external": 1888, "ws:external": 8088}
