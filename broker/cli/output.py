"""What commands print: tables, pairs, JSON and errors."""

import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from broker.cli.text import plain, word

# rich takes about a millisecond for each row.
_MOST_RICH_ROWS = 300
_WIDEST_PADDING = 60


class Failure(Exception):
    """Ends the command with status 1. Each argument is a line for stderr."""


class Column(NamedTuple):
    """`show` must return harmless text: users' words go through `word` or `plain`."""

    title: str
    field: str
    show: Callable[[Any], str] = word
    right: bool = False

    def cell(self, row: Mapping[str, Any]) -> str:
        return self.show(row.get(self.field))


def complain(*lines: object, label: str = "error") -> None:
    for line in lines:
        print(f"{label}: {plain(line)}", file=sys.stderr)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2), flush=True)


def print_lines(lines: Iterable[str]) -> None:
    print("\n".join(lines), flush=True)


def print_table(columns: Sequence[Column], rows: Sequence[Mapping[str, Any]]) -> None:
    """Fitted to a terminal. Into a pipe, one whole line for each row."""
    if not sys.stdout.isatty() or len(rows) > _MOST_RICH_ROWS:
        print_lines(table_lines(columns, rows))
        return
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for column in columns:
        # The first column is what other commands are given, so it stays in one piece.
        whole = column.right or column is columns[0]
        justify: Any = "right" if column.right else "left"
        table.add_column(column.title, justify=justify, overflow="fold", no_wrap=whole)
    for row in rows:
        table.add_row(*(Text(column.cell(row)) for column in columns))
    Console().print(table)


def table_lines(columns: Sequence[Column], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    cells = [
        [column.title for column in columns],
        *([column.cell(row) for column in columns] for row in rows),
    ]
    widths = [min(_WIDEST_PADDING, max(map(len, each))) for each in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if column.right else cell.ljust(width)
            for column, width, cell in zip(columns, widths, line, strict=True)
        ).rstrip()
        for line in cells
    ]


def pair_lines(pairs: Iterable[tuple[str, str]]) -> list[str]:
    listed = list(pairs)
    width = max((len(label) for label, _ in listed), default=0)
    return [f"{label:{width}}  {value}" for label, value in listed]
