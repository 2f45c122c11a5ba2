import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from broker.cli.actor_text import COLUMNS, detail_sections, sparkline
from broker.cli.text import count, duration, plain, size, word
from broker.cli.top.question import default_interval
from broker.cli.top.table import LIST_COLUMNS, _padded, fit


@pytest.mark.parametrize(
    ("show", "value", "text"),
    [
        (count, 0, "0"),
        (count, 2.54, "2.5"),
        (count, 9999, "9999"),
        (count, 12_345, "12.3k"),
        (count, 999_999, "1.0M"),
        (size, 999, "999B"),
        (size, 1536, "1.5K"),
        (size, 300 * 2**20, "300M"),
        (duration, 0.0042, "4.2ms"),
        (duration, 0.9999, "1.0s"),
        (duration, 59.99, "1m00s"),
        (duration, 7260, "2h01m"),
        (duration, 90_000, "1d01h"),
        (word, 100.0, "100"),
        (word, 0, "0"),
        (word, {"a": [1.5, None]}, "a: 1.5; -"),
    ],
)
def test_a_figure_is_shown_in_its_unit(show, value, text):
    assert show(value) == text


@given(st.floats(0, 1e15))
def test_a_figure_fits_five_cells(value):
    assert max(len(count(value)), len(size(value))) <= 5


@given(st.text())
def test_no_text_can_act_on_a_terminal(text):
    assert plain(text).isprintable()
    assert word({text: [text]}).isprintable()


@given(st.text(st.sampled_from("aé日")), st.integers(3, 30))
def test_a_cell_has_exactly_its_width(text, width):
    assert cell_len(_padded(text, width, right=False)) == width


@pytest.mark.parametrize("width", [60, 80, 132, 250])
def test_the_columns_fit_and_the_sorted_one_is_among_them(width):
    rows = [{"name": "connection:1234567", "client_id": "x" * 500, "mailbox": 12_345, "restarts": 1000}]
    for sort in COLUMNS:
        widths = fit(LIST_COLUMNS, rows, sort, width)
        assert sum(widths.values()) + len(widths) - 1 <= width
        assert {sort, "name", "mailbox", "queue", "throttled"} <= widths.keys()
        assert width < 132 or widths.keys() >= COLUMNS.keys()


def test_a_large_node_is_read_less_often():
    assert [default_interval(actors) for actors in (0, 300, 15_008, 10**7)] == [1, 1, 4, 60]


def test_a_sparkline_tells_little_from_nothing():
    assert sparkline([0, 1, 500, 1000], 5) == " ▁▂▅█"
    assert sparkline([0, 0], 2) == "▁▁"


def test_a_limiter_shows_who_waits_and_until_when():
    waiting = [{"actor": "connection:7", "rule": "publish_limit", "resume_in": 2.5}]
    actor = {"name": "l", "mailbox": 0, "mail": [], "history": [], "last_crash": None, "waiting": waiting}
    lines = dict(detail_sections(actor))["Waiting for Resume"]
    assert lines[1].split() == ["connection:7", "publish_limit", "2.5s"]
