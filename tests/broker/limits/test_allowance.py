"""Kafka's worked values, and greedy groups on a fake clock."""

import heapq
from bisect import bisect_left
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.limits.quota.allowance import Allowance
from broker.limits.quota.kinds import CONSUMER, PRODUCER, REQUEST, Group, Quota


def quota(rate, smooth=True, kind=PRODUCER):
    return Quota(kind, Group("u"), rate, rate * 10, "a test", smooth)


@pytest.mark.parametrize(
    ("kind", "rate", "records", "measured", "delay_ms"),
    [
        (PRODUCER, 1000, [(0, 10000)], (10000, 10), 0),
        (PRODUCER, 1000, [(0, 10000), (0, 5000)], (15000, 10), 5000),
        (PRODUCER, 1000, [(0, 8000), (2.5, 8000)], (16000, 10.5), 5500),
        (PRODUCER, 500, [*((at, 400) for at in range(10)), (10.5, 2300)], (6300, 10.5), 2100),
        (PRODUCER, 1000, [(0, 60000)], (60000, 10), 50000),
        (PRODUCER, 1000, [(0, 60000), (11, 100)], (100, 10), 0),
        (REQUEST, 1, [(0, 10.5)], (10.5, 10), 500),
        (REQUEST, 1, [(0, 50)], (50, 10), 1000),
    ],
)
def test_the_window_gives_kafkas_delays(kind, rate, records, measured, delay_ms):
    allowance = Allowance(quota(rate, smooth=False, kind=kind), 0.0)
    for now, amount in records:
        allowance.record(amount, now)
    assert allowance.window.measure(now) == pytest.approx(measured)
    assert round(allowance.delay(now) * 1000) == delay_ms


def test_a_delivery_that_must_wait_is_not_recorded():
    allowance = Allowance(quota(1000, smooth=False, kind=CONSUMER), 0.0)
    allowance.record(9000, 0.0)
    for now in (0.0, 2.0):
        assert round(allowance.delay_before(3000, now) * 1000) == 2000
        assert allowance.window.measure(now) == (9000, 10)


@pytest.mark.parametrize("smooth", [True, False])
def test_a_delivery_larger_than_the_whole_window_passes_in_the_end(smooth):
    allowance = Allowance(quota(1000, smooth, CONSUMER), 0.0)
    allowance.record(12_000, 0.0)
    assert allowance.delay_before(50_000, 0.0) > 0
    assert allowance.delay_before(50_000, 11.0) == 0


def greedy(rate, sizes, seconds, smooth):
    """Each connection sends its size whenever it is not muted. Return (time, connection, size) rows."""
    allowance, ready, sent = Allowance(quota(rate, smooth), 0.0), [(0.0, n) for n in range(len(sizes))], []
    while ready[0][0] < seconds:
        now, number = heapq.heappop(ready)
        allowance.record(sizes[number], now)
        sent.append((now, number, sizes[number]))
        heapq.heappush(ready, (now + allowance.delay(now, sizes[number], len(sizes)), number))
    return sent


def spans(sent, starts, length):
    times, totals = [at for at, _, _ in sent], [0, *accumulate(size for _, _, size in sent)]
    return [
        totals[bisect_left(times, start + length)] - totals[bisect_left(times, start)] for start in starts
    ]


packet_sizes = st.lists(st.integers(50, 200), min_size=1, max_size=4)


@given(packet_sizes)
def test_smooth_gives_a_greedy_group_its_quota_within_two_percent_over_any_minute(sizes):
    sent = greedy(1000, sizes, 100, smooth=True)
    assert spans(sent, [0], 1e-9)[0] == pytest.approx(10_000, abs=sum(sizes))
    assert spans(sent, [0.001 + n / 2 for n in range(79)], 60) == pytest.approx([60_000] * 79, rel=0.02)
    assert max(spans(sent, [0.001 + n / 2 for n in range(190)], 1)) <= 1000 + 2 * sum(sizes)


@pytest.mark.parametrize("sizes", [[50], [2000], [100, 100, 100, 100], [50, 500, 1000]])
def test_window_gives_a_greedy_group_its_quota_within_five_percent_over_ten_windows(sizes):
    sent = greedy(10_000, sizes, 110, smooth=False)
    assert spans(sent, [0], 110)[0] == pytest.approx(1_100_000, rel=0.05)


def test_large_packets_get_no_more_than_small_ones():
    sent = [row for row in greedy(10_000, [5000, 100], 200, smooth=True) if row[0] > 0]
    large, small = (sum(size for _, number, size in sent if number == n) for n in (0, 1))
    assert large == pytest.approx(small, rel=0.05)


def test_usage_survives_a_change_of_the_quota():
    allowance = Allowance(quota(1000), 0.0)
    allowance.record(30_000, 0.0)
    allowance.retune(quota(2000), 0.0)
    assert allowance.delay(0.0) == pytest.approx(5)
    allowance.retune(quota(5000), 0.0)
    assert (allowance.delay(0.0), allowance.headroom(0.0)) == (0, 20_000)


def test_a_lower_quota_leaves_no_allowance_and_no_debt_for_what_was_allowed():
    allowance = Allowance(quota(10_000_000), 0.0)
    allowance.record(50_000_000, 0.0)
    allowance.retune(quota(1000), 0.0)
    assert allowance.headroom(0.0) == 0


def test_use_that_is_reported_late_does_not_look_faster_than_it_was():
    allowance = Allowance(quota(1000), 0.0)
    for now in range(6, 60, 5):
        allowance.record(500, now, since=now - 5)
        assert now < 11 or allowance.window.rate(now) == pytest.approx(100)


def test_a_larger_grant_comes_only_from_what_is_not_lent():
    allowance = Allowance(quota(1000), 0.0)
    assert [allowance.larger_grant(0.0, 100, lent) for lent in (0, 4975, 20_000)] == [50, 25, 10]
