"""`weirmq config`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from broker.cli.api import Api
from broker.cli.options import ConfigFile, DataDir, Json, Overrides, PortOffset, Token, Url, examples
from broker.cli.output import Column, Failure, complain, print_json, print_table
from broker.cli.text import plain, word

if TYPE_CHECKING:
    from broker.config import Settings

commands = typer.Typer(help="Check and show settings.", no_args_is_help=True)

_COLUMNS = (
    Column("KEY", "key"),
    Column("VALUE", "value", lambda value: "infinity" if value is None else word(value)),
    Column("FROM", "source"),
)


def load(file: Path | None, overrides: Sequence[str] | None, port_offset: int) -> "Settings":
    """The settings that `start` would use."""
    from broker.config import ConfigError, load_settings

    try:
        return load_settings(file, os.environ, overrides or (), port_offset)
    except ConfigError as error:
        raise Failure(*error.problems) from None


@commands.command(
    epilog=examples("config check -c weirmq.conf", "config check --set mqtt.max_packet_size=1MB")
)
def check(
    file: ConfigFile = None,
    overrides: Overrides = None,
    port_offset: PortOffset = 0,
    data_dir: DataDir = None,
    url: Url = None,
    token: Token = None,
    as_json: Json = False,
) -> None:
    """Check a file, the WEIRMQ_* variables and --set as a start would. It needs no node."""
    try:
        warnings = load(file, overrides, port_offset).warnings
    except Failure as failure:
        if as_json:
            print_json({"valid": False, "problems": failure.args, "warnings": []})
        raise
    complain(*warnings, label="warning")
    if as_json:
        print_json({"valid": True, "problems": [], "warnings": warnings})
    else:
        print("the settings are valid" if file is None else f"{plain(file)} is valid")


@commands.command(epilog=examples("config show", "config show -c weirmq.conf --json"))
def show(
    file: ConfigFile = None,
    overrides: Overrides = None,
    port_offset: PortOffset = 0,
    data_dir: DataDir = None,
    url: Url = None,
    token: Token = None,
    as_json: Json = False,
) -> None:
    """Show each key's value and its origin: of the running node, or of a start with -c or --set."""
    keys: dict[str, dict[str, Any]]
    if file is not None or overrides or port_offset:
        settings = load(file, overrides, port_offset)
        complain(*settings.warnings, label="warning")
        keys = {
            key: {"value": each, "source": settings.source(key)} for key, each in settings.effective().items()
        }
    else:
        keys = Api(data_dir, url, token).get("settings")
    if as_json:
        print_json({key: each["value"] for key, each in keys.items()})
    else:
        print_table(_COLUMNS, [{"key": key, **each} for key, each in keys.items()])
