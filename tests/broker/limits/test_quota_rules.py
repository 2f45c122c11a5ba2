"""The eight levels, and the values that an operator may write."""

import pytest

from broker.config import ConfigError, load_settings
from broker.limits.quota.kinds import CONSUMER, PRODUCER, Group
from broker.limits.quota.rules import DEFAULT, UNLIMITED, Entity, Rules
from broker.limits.quota.values import parse_value

LEVELS = [
    (Entity("u", "c"), Group("u", "c")),
    (Entity("u", DEFAULT), Group("u", "c")),
    (Entity("u", None), Group("u", None)),
    (Entity(DEFAULT, "c"), Group("u", "c")),
    (Entity(DEFAULT, DEFAULT), Group("u", "c")),
    (Entity(DEFAULT, None), Group("u", None)),
    (Entity(None, "c"), Group(None, "c")),
    (Entity(None, DEFAULT), Group(None, "c")),
]


def quotas(entries, *overrides, user="u", client_id="c"):
    settings = load_settings(overrides=overrides)
    found = Rules(entries, settings.quota).quotas(user, client_id, settings.default_zone)
    return {quota.kind: (quota.rate, quota.group) for quota in found}


@pytest.mark.parametrize("first", range(8))
def test_each_level_outranks_those_below_it_and_has_its_own_group(first):
    entries = {entity: {PRODUCER: 100 + at} for at, (entity, _) in enumerate(LEVELS) if at >= first}
    assert quotas(entries, "quota.producer.default=7") == {PRODUCER: (100 + first, LEVELS[first][1])}


def test_below_the_levels_come_the_settings_and_then_no_limit():
    others = {Entity("v", None): {PRODUCER: 1}, Entity(None, "d"): {CONSUMER: 1}}
    assert quotas(others, "quota.consumer.default=1KB") == {CONSUMER: (1024, Group(None, "c"))}


def test_each_kind_is_looked_up_by_itself():
    entries = {Entity("u", "c"): {PRODUCER: 1}, Entity(None, DEFAULT): {PRODUCER: 2, CONSUMER: 3}}
    assert quotas(entries) == {PRODUCER: (1, Group("u", "c")), CONSUMER: (3, Group(None, "c"))}


def test_unlimited_exempts_from_the_levels_below():
    entries = {Entity("u", None): {PRODUCER: UNLIMITED}, Entity(DEFAULT, None): {PRODUCER: 5}}
    assert quotas(entries, "quota.producer.default=7") == {}
    assert quotas(entries, user="v") == {PRODUCER: (5, Group("v", None))}


@pytest.mark.parametrize(
    ("pattern", "client_id", "client"),
    [
        ("^(.+)-[0-9]+$", "meter-0042", "meter"),
        ("^[a-z]+", "meter-0042", "meter"),
        ("^(.+)-[0-9]+$", "gateway", "gateway"),
        ("^(x)?", "gateway", "gateway"),
    ],
)
def test_a_pattern_makes_many_client_ids_one_client(pattern, client_id, client):
    entries = {Entity(None, DEFAULT): {PRODUCER: 1}}
    found = quotas(entries, f"quota.client_group={pattern}", client_id=client_id)
    assert found == {PRODUCER: (1, Group(None, client))}


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        (PRODUCER, "10MB", 10 * 2**20),
        (CONSUMER, " 1.5kb ", 1536),
        ("request_percentage", "2.5%", 2.5),
        ("message_rate", "0.1", 0.1),
        ("max_connections", "3", 3),
        ("max_connections", "Unlimited", UNLIMITED),
    ],
)
def test_values_take_units(kind, text, value):
    assert parse_value(kind, text) == value


@pytest.mark.parametrize("kind", [PRODUCER, "request_percentage", "message_rate", "max_connections"])
@pytest.mark.parametrize("text", ["", "0", "-1", "nan", "inf", "1e999", "ten", "9" * 400])
def test_a_bad_value_is_refused_by_name(kind, text):
    with pytest.raises(ConfigError, match=f"^{kind}="):
        parse_value(kind, text)


def test_an_unknown_kind_names_the_nearest():
    with pytest.raises(ConfigError, match="the nearest is producer_byte_rate"):
        parse_value("produce_byte_rate", "1")
