"""`weirmq status` and `weirmq stop`."""

import time
from typing import Annotated, Any

import typer

from broker.admin.folder import is_locked
from broker.cli.api import Api, Refused, Unreachable
from broker.cli.options import DataDir, Json, Token, Url, examples
from broker.cli.output import Failure, pair_lines, print_json, print_lines
from broker.cli.text import duration, plain, size, word

commands = typer.Typer()


@commands.command(epilog=examples("status", "status --json --url http://127.0.0.1:18083 --token TOKEN"))
def status(data_dir: DataDir = None, url: Url = None, token: Token = None, as_json: Json = False) -> None:
    """Show whether the node runs, where it listens and what it holds."""
    node = Api(data_dir, url, token).get("status")
    if as_json:
        print_json(node)
    else:
        print_lines(pair_lines(_summary(node)))


@commands.command(epilog=examples("stop", "stop --data-dir /var/lib/weirmq"))
def stop(
    timeout: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait.")] = 60,
    data_dir: DataDir = None,
    url: Url = None,
    token: Token = None,
    as_json: Json = False,
) -> None:
    """Stop the node, and wait until it has stopped."""
    api = Api(data_dir, url, token)
    node = api.post("stop")
    give_up = time.monotonic() + timeout
    while _is_running(api, node["pid"], local=not url):
        if time.monotonic() > give_up:
            raise Failure(f"{node['name']} (pid {node['pid']}) is still stopping after {timeout:g} s")
        time.sleep(0.02)
    if as_json:
        print_json(node | {"stopped": True})
    else:
        print(f"{plain(node['name'])} has stopped")


def _is_running(api: Api, pid: int, *, local: bool) -> bool:
    try:
        return bool(api.get("status")["pid"] == pid)
    except (Unreachable, Refused):
        # The API closes before the store does; the folder is free only when the process is gone.
        return local and api.data_dir is not None and is_locked(api.data_dir)


def _summary(node: dict[str, Any]) -> list[tuple[str, str]]:
    counters = node["counters"]
    state = "running" if node["ready"] else f"running, but not ready: {word(node['problems'])}"
    return [
        ("node", f"{plain(node['name'])} is {state}"),
        ("process", f"WeirMQ {plain(node['version'])}, pid {node['pid']}, up {duration(node['uptime'])}"),
        *(
            ("listener", f"{word(each['listener'])} on {word(each['address'])}, {each['connections']} open")
            for each in node["listeners"]
        ),
        ("api", plain(node["url"])),
        ("data", plain(node["data_dir"])),
        ("clients", f"{word(node['clients'])} connected, {counters.get('throttled_now', 0)} throttled"),
        ("sessions", f"{word(node['sessions'])}, with {word(node['subscriptions'])} subscriptions"),
        (
            "messages",
            f"{counters['messages_received']} in, {counters['messages_sent']} out, "
            f"{sum(counters['dropped'].values())} dropped, {word(node['retained'])} retained",
        ),
        ("actors", f"{node['actors']}, with {node['restarts']} restarts"),
        ("load", f"{size(node['memory'])} of memory, loop lag {duration(node['loop_lag'])}"),
    ]
