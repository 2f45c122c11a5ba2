import sys

import pytest
from rich.cells import cell_len

from broker.cli.output import Column, print_table, table_lines

COLUMNS = (Column("CLIENT", "client"), Column("STATE", "state"), Column("QUEUE", "queue", right=True))


@pytest.fixture
def on_terminal(monkeypatch, capsys):
    def show(rows, width):
        monkeypatch.setenv("COLUMNS", str(width))
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        print_table(COLUMNS, rows)
        return capsys.readouterr().out.splitlines()[1:]

    return show


def row(client):
    return {"client": client, "state": "connected", "queue": 12345}


@pytest.mark.parametrize("width", [20, 40, 80])
def test_one_long_id_hides_no_other_column(on_terminal, width):
    lines = on_terminal([row("short"), row("x" * 65_000 + "END")], width)
    assert lines[0].split() == ["short", "connected", "12345"]
    assert "END" in "".join(line.split()[0] for line in lines)
    assert len(lines) < 20


def test_the_first_column_stays_whole_while_the_others_can_give_way(on_terminal):
    lines = on_terminal([row("x" * 60) | {"state": "y" * 60}], 80)
    assert lines[0].split() == ["x" * 60, "y" * 13, "12345"]


def test_wide_characters_keep_the_columns_in_line():
    lines = table_lines(COLUMNS, [row("温度計-1"), row("plain"), row("e\u0301")])
    assert len({cell_len(line) for line in lines}) == 1
