"""Whom a ban names, and when a client is flapping."""

from broker.access import bans
from broker.access.bans import Ban, Bans, Flaps, normal
from broker.config.model import Flapping
from broker.routing.guard import Identity


def at(host):
    return Identity("c", None, None, host)


def test_a_ban_of_a_network_holds_until_it_ends_or_is_lifted():
    table = Bans()
    wide, narrow = Ban("address", normal("address", "10.1.2.3/16"), 0, 5), Ban("address", "10.1.0.9", 0)
    table.put(wide)
    table.put(narrow)
    assert table.find(at("::ffff:10.1.200.1"), 4) is wide
    assert (
        table.find(at("10.1.200.1"), 5) is table.find(at("10.2.0.1"), 0) is table.find(at("::1"), 0) is None
    )
    assert table.find(at("10.1.0.9"), 5) is narrow
    table.delete(narrow.key)
    assert table.find(at("10.1.0.9"), 5) is None


def test_an_address_has_one_spelling():
    assert {normal("address", each) for each in ("10.0.0.1", "10.0.0.1/32", "::ffff:10.0.0.1")} == {
        "10.0.0.1"
    }


def test_only_connections_within_one_window_are_flapping():
    flaps, policy = Flaps(), Flapping(3, 10.0, 60.0)
    assert [flaps.connected("c", policy, now) for now in (0, 9, 10, 11, 12)] == [False] * 4 + [True]


def test_the_count_of_connections_is_bounded(monkeypatch):
    monkeypatch.setattr(bans, "MOST_WATCHED", 10)
    flaps = Flaps()
    assert not any(flaps.connected(str(number), Flapping(2, 10.0, 1.0), 0) for number in range(100))
    assert len(flaps) == 10
