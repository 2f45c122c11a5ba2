"""`weirmq top`. Only the live screen imports textual."""

import sys
from typing import Annotated

import typer

from broker.cli.actor_text import COLUMNS
from broker.cli.actors import SORT_HELP, Kind, Match, Sort
from broker.cli.api import Api
from broker.cli.options import DataDir, Json, Token, Url, examples
from broker.cli.output import print_json, print_lines, table_lines
from broker.cli.quota_text import GROUP_COLUMNS, with_units
from broker.cli.top.meters import summary_lines
from broker.cli.top.question import Question, ask_groups

__all__ = ["commands"]

commands = typer.Typer()


@commands.command(epilog=examples("top", "top --sort throttled", "top --once --sort mailbox --json"))
def top(
    once: Annotated[bool, typer.Option("--once", help="Print one table and exit.")] = False,
    sort: Annotated[Sort, typer.Option(metavar="COLUMN", help=SORT_HELP)] = Sort["cpu"],
    groups: Annotated[bool, typer.Option("--groups", help="Show the quota groups.")] = False,
    kind: Kind = None,
    match: Match = None,
    limit: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="How many actors.")] = 50,
    interval: Annotated[
        float | None,
        typer.Option(
            min=0.25,
            max=60,
            metavar="SECONDS",
            help="Time between two readings.",
            show_default="1, or more on a large node",
        ),
    ] = None,
    data_dir: DataDir = None,
    url: Url = None,
    token: Token = None,
    as_json: Json = False,
) -> None:
    """Watch the actors live: mailboxes, CPU, queues and throttling."""
    api = Api(data_dir, url, token)
    question = Question(str(sort), kind, match or "", limit, as_groups=groups)
    if once or as_json or not all(stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr)):
        if groups:
            _print_groups(api, question, as_json)
            return
        reading = api.get("top", sort=sort, kind=kind, match=match, limit=limit)
        if as_json:
            print_json(reading)
        else:
            table = table_lines(list(COLUMNS.values()), reading["actors"])
            print_lines([*summary_lines(reading["node"]), "", *table])
        return
    api.get("status")  # A wrong folder or token is an error now, and not a screen that waits for ever.
    from broker.cli.top.app import Top

    screen = Top(api, question, interval)
    screen.run()
    raise typer.Exit(screen.return_code or 0)


def _print_groups(api: Api, question: Question, as_json: bool) -> None:
    node, groups = ask_groups(api, question)
    if as_json:
        print_json({"node": node, "groups": groups})
    else:
        table = table_lines(list(GROUP_COLUMNS.values()), with_units(groups))
        print_lines([*summary_lines(node), "", *table])
