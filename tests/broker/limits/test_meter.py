"""The limits as properties, on a fake clock."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.config import Rate
from broker.limits.meter import Limits, Meter

rates = st.builds(Rate, st.floats(0.1, 5000), st.integers(1, 200))
active_ns = st.sampled_from([1, 2, 7, 100, 1000])
writes = st.lists(
    st.tuples(st.floats(0, 3), st.lists(st.integers(2, 300), min_size=1, max_size=40)), max_size=25
)


def run(limits, arrivals):
    """Play a connection and its limiter. Return (arrived, passed, size) for each packet."""
    meter, credit, now, passed = Meter(limits, 0.0), None, 0.0, []
    for arrived, sizes in arrivals:
        now, sizes = max(now, arrived), list(sizes)
        while sizes:
            batch = sizes[: limits.active_n]
            count = len(batch)
            if credit is None or not credit.spend(count, count, sum(batch), now):
                if credit is not None:
                    meter.settle(credit)
                while not (count := meter.admit(batch, True, now)):
                    now += meter.shortfall(batch[0], True)[0]
                credit = meter.lend() if count == len(batch) else None
            passed += [(arrived, now, size) for size in batch[:count]]
            del sizes[:count]
    return passed


def timed(gaps_and_sizes):
    times = itertools.accumulate(gap for gap, _ in gaps_and_sizes)
    return [(at, sizes) for at, (_, sizes) in zip(times, gaps_and_sizes, strict=True)]


def most_over(rate, costs):
    """The most by which any span of (time, cost) pairs is over `rate` times its length."""
    worst = level = last = 0.0
    for at, cost in costs:
        level = max(0.0, level - (at - last) * rate) + cost
        worst, last = max(worst, level), at
    return worst


@given(rates, active_ns, writes)
def test_over_any_time_at_most_burst_plus_rate_times_t_packets_pass(rate, active_n, sent):
    passed = run(Limits(rate, None, active_n), timed(sent))
    assert most_over(rate.rate, [(at, 1) for _, at, _ in passed]) <= rate.burst + 1e-4


@given(rates, st.builds(Rate, st.floats(10, 1e5), st.integers(300, 5000)), active_ns, writes)
def test_both_limits_hold_together(count, size, active_n, sent):
    passed = run(Limits(count, size, active_n), timed(sent))
    assert most_over(count.rate, [(at, 1) for _, at, _ in passed]) <= count.burst + 1e-4
    assert most_over(size.rate, [(at, cost) for _, at, cost in passed]) <= size.burst + 1e-4


@given(rates, active_ns, writes)
def test_active_n_does_not_change_when_a_packet_passes(rate, active_n, sent):
    one_by_one = run(Limits(rate, None, 1), timed(sent))
    batched = run(Limits(rate, None, active_n), timed(sent))
    assert [at for _, at, _ in batched] == pytest.approx([at for _, at, _ in one_by_one], abs=1e-4)


@given(rates, active_ns)
def test_a_floods_long_run_rate_is_the_rate(rate, active_n):
    passed = run(Limits(rate, None, active_n), [(0.0, [10] * 600)])
    assert (600 - rate.burst) / passed[-1][1] == pytest.approx(rate.rate, rel=1e-5)


@given(st.floats(1, 100), st.integers(20, 200), st.floats(1.5, 10), active_ns)
def test_a_faster_sender_is_first_held_after_burst_over_the_excess(rate, burst, times, active_n):
    pace = rate * times
    passed = run(Limits(Rate(rate, burst), None, active_n), [(n / pace, [10]) for n in range(1000)])
    first_held = next(arrived for arrived, at, _ in passed if at > arrived)
    assert first_held == pytest.approx(burst / (pace - rate), abs=1 / (pace - rate) + 1 / pace)


@given(rates, active_ns, st.lists(st.floats(1, 50), min_size=1, max_size=300))
def test_a_client_under_its_limit_is_never_paused(rate, active_n, slowness):
    sent = timed([(times / rate.rate, [10]) for times in slowness])
    assert all(at == arrived for arrived, at, _ in run(Limits(rate, None, active_n), sent))


def test_a_slow_device_is_not_billed_for_half_an_hour_at_once():
    sent = [(5.0 * n, [10]) for n in range(360)]
    assert all(at == arrived for arrived, at, _ in run(Limits(Rate(10, 100), None, 100), sent))


def test_thirty_packets_in_one_write_let_exactly_ten_through_at_once():
    passed = run(Limits(Rate(10 / 60, 10), None, 100), [(0.0, [10] * 30)])
    assert [at for _, at, _ in passed] == pytest.approx([0] * 10 + [6 * n for n in range(1, 21)])


def test_a_packet_larger_than_the_bucket_passes_and_is_paid_for():
    passed = run(Limits(None, Rate(1024, 4096), 100), [(0.0, [5000] * 3)])
    times = [0, *(at for _, at, _ in passed)]
    assert [round(1000 * (b - a)) for a, b in itertools.pairwise(times)] == [883, 4883, 4883]


def test_what_was_saved_for_a_large_packet_is_no_burst_for_small_ones():
    meter = Meter(Limits(None, Rate(100, 100), 100), 0.0)
    assert meter.admit([10_000], True, 0.0) == 0
    assert meter.admit([10] * 100, True, 50.0) == 10


def test_a_large_packet_that_cannot_wait_passes_on_a_full_bucket_and_leaves_a_debt():
    meter = Meter(Limits(None, Rate(100, 100), 100), 0.0)
    assert meter.admit([500, 500], True, 0.0, patient=False) == 1
    assert meter.admit([500], True, 4.9, patient=False) == 0
    assert meter.refuse([500, 500, 50, 500]) == 2
    assert meter.admit([500], True, 5.0, patient=False) == 1


def test_other_packets_cost_bytes_and_no_count():
    meter = Meter(Limits(Rate(1, 1), Rate(100, 100), 100), 0.0)
    assert meter.admit([10] * 20, False, 0.0) == 10
    assert meter.shortfall(10, True) == (pytest.approx(0.1), "rate_limit")


def test_a_change_of_limits_refills_nothing():
    meter = Meter(Limits(Rate(1, 10), None, 100), 0.0)
    assert meter.admit([2] * 10, True, 0.0) == 10
    meter.retune(Limits(Rate(2, 50), Rate(1e6, 1e6), 100), 1.0)
    assert meter.admit([2] * 50, True, 2.0) == 3


def test_a_meter_that_replaces_a_lost_one_starts_empty():
    meter = Meter(Limits(Rate(2, 10), None, 100), 7.0, empty_at=6.0)
    assert meter.admit([2] * 10, True, 7.0) == 2
    assert meter.time_to_fill(7.0) == pytest.approx(5)
