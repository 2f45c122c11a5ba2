import math
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.config import ConfigError, Rate, values
from broker.config.keys import KEYS

PUBLISH = "zone.*.publish_limit"
BYTES = "listener.tcp.*.rate_limit"
ADDRESS = "listener.tcp.*"


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        (PUBLISH, "10,1m", Rate(10 / 60, 10)),
        (PUBLISH, "10 , 1 M", Rate(10 / 60, 10)),
        (PUBLISH, "10,100ms", Rate(100, 10)),
        (PUBLISH, "3,0.3s", Rate(10, 3)),
        (PUBLISH, "5400,1h30m", Rate(1, 5400)),
        (PUBLISH, "Infinity", None),
        (PUBLISH, "off", None),
        (BYTES, "1024,4096", Rate(1024, 4096)),
        (BYTES, "1KB,4kb", Rate(1024, 4096)),
        (BYTES, "100Kb,10s", Rate(10240, 102400)),
        (BYTES, "600,1m", Rate(10, 600)),
        (ADDRESS, "1883", ("0.0.0.0", 1883)),
        (ADDRESS, "127.0.0.1:0", ("127.0.0.1", 0)),
        (ADDRESS, "[0:0::1]:1883", ("::1", 1883)),
        (ADDRESS, "OFF", None),
        ("listener.tcp.*.max_conn_rate", "50", Rate(50, 50)),
        ("listener.tcp.*.max_connections", "infinity", sys.maxsize),
        ("node.mqueue_budget", "0", sys.maxsize),
        ("mqtt.max_packet_size", "1.5mb", 1572864),
        ("mqtt.max_packet_size", "infinity", 268435456),
        ("mqtt.max_topic_alias", "0", 0),
        ("mqtt.max_topic_alias", "off", 0),
        ("mqtt.max_topic_alias", "infinity", 65535),
        ("mqtt.retain_available", "Off", False),
        ("zone.*.limit_action", "REJECT", "reject"),
        ("zone.*.max_inflight", "0", 65535),
        ("zone.*.max_awaiting_rel", "off", 65535),
        ("zone.*.max_mqueue_len", "infinity", 0),
        ("zone.*.max_mqueue_bytes", "0.1", 1),
        ("zone.*.max_keepalive", "90", 90),
        ("zone.*.max_keepalive", "2m", 120),
        ("zone.*.idle_timeout", "250ms", 0.25),
        ("zone.*.session_expiry_interval", "0", 0),
        ("zone.*.session_expiry_interval", "1f1w1d", 22 * 86400),
        ("zone.*.session_expiry_interval", "infinity", math.inf),
    ],
)
def test_a_value_means_what_the_manual_says(key, text, value):
    assert KEYS[key].grammar.parse(text) == value


@pytest.mark.parametrize(
    ("key", "text", "advice"),
    [
        (PUBLISH, "10,100", "write 10,100s"),
        (PUBLISH, "10", "COUNT,DURATION"),
        (PUBLISH, "1000/s", "EMQX 5"),
        (PUBLISH, "0", "write infinity"),
        (PUBLISH, "0,1s", "write infinity"),
        (PUBLISH, "10,0s", "longer than zero"),
        (PUBLISH, "-1,1s", "whole number"),
        (PUBLISH, "nan,1s", "not a finite number"),
        (PUBLISH, "inf", "not a finite number"),
        (PUBLISH, "10,1e999s", "a duration such as"),
        (BYTES, "1024,0", "write infinity"),
        (BYTES, "100KB,10", "write 10s for seconds"),
        (ADDRESS, "nonsense", "IP:PORT"),
        (ADDRESS, "65536", "0 to 65535"),
        (ADDRESS, "localhost:1883", "127.0.0.1:1883"),
        (ADDRESS, ":::1883", "[::1]:1883"),
        ("api.listener", "off", "IP:PORT"),
        ("listener.tcp.*.active_n", "0", "from 1"),
        ("listener.tcp.*.max_conn_rate", "0", "write infinity"),
        ("mqtt.max_packet_size", "257MB", "1 to 256MB"),
        ("mqtt.max_qos_allowed", "3", "0 to 2"),
        ("zone.*.idle_timeout", "15", "write 15s"),
        ("zone.*.idle_timeout", "0s", "longer than zero"),
        ("zone.*.max_keepalive", "500ms", "whole number of seconds"),
        ("zone.*.max_keepalive", "1d", "at most 65535"),
        ("zone.*.limit_action", "drop", "pause, reject or disconnect"),
    ],
)
def test_a_bad_value_is_told_its_cause_or_right_spelling(key, text, advice):
    with pytest.raises(ConfigError) as refusal:
        KEYS[key].grammar.parse(text)
    assert advice in str(refusal.value)


@given(st.integers(1, 10**6), st.integers(1, 10**8))
def test_a_rate_is_exact_for_any_period(count, milliseconds):
    assert values.MESSAGE_RATE.parse(f"{count},{milliseconds}ms") == Rate(count * 1000 / milliseconds, count)


PIECES = ["0", "1", "65536", "9" * 15, "9" * 5000, "0.000000000000001", "nan", "inf", "e9", "off", "ms", "KB"]
near_misses = st.lists(st.sampled_from([*PIECES, *"sm.,:[]/-% \u0663\u00b2\u017f"]), max_size=6).map("".join)


@given(st.text() | near_misses)
def test_any_text_gives_a_usable_value_or_a_config_error(text):
    for row in KEYS.values():
        try:
            value = row.grammar.parse(text)
        except ConfigError as error:
            assert str(error).isprintable()
        else:
            if isinstance(value, Rate):
                assert 0 < value.rate < math.inf
                assert 1 <= value.burst < math.inf
