from hypothesis import given
from hypothesis import strategies as st

from broker.routing.scan import Scan, page, ranked


def finish(steps):
    scan = Scan(steps)
    while not scan.done:
        scan.advance()
    return scan.rows, scan.total


@given(
    st.lists(st.none() | st.tuples(st.integers(0, 5), st.integers())), st.integers(0, 9), st.integers(1, 9)
)
def test_a_page_is_that_slice_of_the_whole_list_sorted_or_not(items, start, length):
    span, kept = range(start, start + length), [item for item in items if item is not None]
    highest_first = sorted(kept, key=lambda item: -item[0])
    assert finish(page(items, span, tuple)) == (kept[start : span.stop], len(kept))
    assert finish(page(items, span, tuple, len(kept))) == (kept[start : span.stop], len(kept))
    assert finish(ranked(items, span, tuple, lambda item: item[0])) == (
        highest_first[start : span.stop],
        len(kept),
    )


def test_a_scan_that_finds_nothing_still_gives_way():
    scan = Scan(page(iter(lambda: None, "never"), range(1), tuple))
    scan.advance()
    assert not scan.done
