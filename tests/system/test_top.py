"""`weirmq top` against a real node: once, through textual's pilot, and in tmux."""

import asyncio
import shlex
import subprocess
import threading
import time

import pytest

from broker.cli.api import Api
from broker.cli.top.app import Top
from broker.cli.top.question import Question
from tests.support.client import numbers
from tests.support.node import CHECKOUT, WEIRMQ, environment, listener
from tests.support.waiting import PATIENCE, wait_until

SETTINGS = listener("limited", zone={"publish_limit": "1,1h"})
FIRST_ROW = 6


def throttle(node, client_id):
    node.connect(client_id, listener="limited").publish_all("x", numbers(2))
    wait_until(lambda: node.actors(client_id=client_id, state="throttled"))


def stall(node, client_id):
    node.connect(client_id).subscribe(client_id, 1)
    node.connect().publish_all(client_id, numbers(500), 1)


class Screen:
    def __init__(self, pilot):
        self.pilot = pilot
        self.press = pilot.press

    @property
    def lines(self):
        return [strip.text for strip in self.pilot.app.screen._compositor.render_strips()]

    async def shows(self, *parts, line=None, without=None):
        give_up = time.monotonic() + PATIENCE
        while True:
            lines = self.lines
            text = "\n".join(lines) if line is None else lines[line]
            if all(part in text for part in parts) and not (without and without in text):
                return text
            assert time.monotonic() < give_up, f"no {parts} on:\n" + "\n".join(lines)
            await asyncio.sleep(0.03)


def drive(node, scenario, size=(80, 24), **question):
    async def run():
        app = Top(Api(node.data_dir, None, None), Question(**question), 0.25)
        async with app.run_test(size=size) as pilot:
            screen = Screen(pilot)
            await screen.shows("weirmq@127.0.0.1")
            await scenario(screen)

    asyncio.run(run())


def test_among_300_quiet_clients_the_throttled_one_and_the_slow_one_come_first(start_node):
    node = start_node(SETTINGS)
    for number in range(300):
        if number == 150:
            throttle(node, "flooder")
            stall(node, "sloth")
        node.connect(f"quiet-{number}", listener="limited").publish("x")

    for sort, client_id in [("throttled", "flooder"), ("queue", "sloth"), ("memory", "sloth")]:
        reading = node.cli_json("top", "--once", "--sort", sort, "--kind", "connection")
        figures = [actor[sort] for actor in reading["actors"]]
        assert (reading["actors"][0]["client_id"], figures) == (client_id, sorted(figures, reverse=True))
    assert reading.keys() == {"node", "actors"}
    assert reading["actors"][0].keys() == node.actors(client_id="sloth")[0].keys()
    assert "flooder" in node.cli("top", "--once", "--sort", "throttled").stdout.splitlines()[FIRST_ROW + 1]

    async def scenario(screen):
        await screen.shows("CPU", "Loop lag", "Run queue", "Bytes out/s", "Drops/s", "Restarts", "q quit")
        await screen.press("h")
        await screen.shows("flooder", "throttled", line=FIRST_ROW)
        await screen.shows("THROT▼", "flooder is held by publish_limit", "Throttled     1")
        await screen.press("less_than_sign")
        await screen.shows("sloth", line=FIRST_ROW)
        await screen.pilot.click(offset=(1, FIRST_ROW - 1))
        await screen.shows("NAME▲", "admin")
        await screen.press("end")
        await screen.shows("NAME▲", without="admin")

    drive(node, scenario)


def test_a_router_that_cannot_keep_up_is_first_by_mailbox(start_node):
    node = start_node()
    clients = [node.connect() for _ in range(200)]
    batch = b"".join(clients[0].encode(f"t/{number}") for number in range(50))
    enough = threading.Event()

    def flood():
        while not enough.is_set():
            for client in clients:
                client.send(batch)
            clients[-1].ping()

    def swamped():
        first = node.api("top?sort=mailbox")["actors"][0]
        return first if first["mailbox"] >= 20 else None

    flooder = threading.Thread(target=flood)
    flooder.start()
    try:
        first = wait_until(swamped, "a long mailbox")
    finally:
        enough.set()
        flooder.join()
    assert (first["name"], first["state"]) == ("router", "runnable")


def test_a_limiter_opens_with_its_rule_its_tokens_and_who_waits(tuned_node):
    throttle(tuned_node, "eager")
    [connection] = tuned_node.actors(client_id="eager", kind="connection")

    async def scenario(screen):
        await screen.shows("eager", line=FIRST_ROW)
        await screen.press("enter")
        await screen.shows("tokens", "publish_limit", "RESUME IN", connection["name"], "59m", "Mailbox")
        await screen.press("escape", "question_mark")
        await screen.shows("kill it, after a confirmation", "restarts")
        await screen.press("escape")
        await screen.shows("eager", line=FIRST_ROW)

    drive(tuned_node, scenario, kind="limiter", match="eager")


def test_a_filter_takes_command_keys_as_text_and_a_kill_needs_a_yes(tuned_node):
    client = tuned_node.connect("kyq")

    async def scenario(screen):
        await screen.press("slash", "k", "y", "q", "x")
        await screen.shows("No actor matches")
        await screen.press("backspace", "enter")
        await screen.shows("kyq", line=FIRST_ROW)
        await screen.press("k")
        await screen.shows("Kill connection:", "of client kyq?")
        await screen.press("enter", "n")
        await screen.shows("kyq", line=FIRST_ROW)
        client.ping()
        await screen.press("enter")
        await screen.shows("Last crash")
        await screen.press("k")
        await screen.shows("y kills it")
        await screen.press("y")
        await screen.shows("no actor is named")
        client.wait_closed()
        await screen.press("escape", "escape")
        await screen.shows("router", without="filter:")

    drive(tuned_node, scenario)


def test_the_tree_the_pause_and_the_interval(tuned_node):
    async def scenario(screen):
        await screen.press("t")
        await screen.shows("ACTORS", "├ router", "└ listeners", "listener:tcp:limited", "every supervisor")
        await screen.press("t", "p")
        await screen.shows("PAUSED", "KIND", "WAITED", "PEAK")
        tuned_node.connect("latecomer")
        still = screen.lines
        await asyncio.sleep(0.6)
        assert screen.lines == still
        await screen.press("p", "plus")
        await screen.shows("every 0.5 s", "latecomer")

    drive(tuned_node, scenario, size=(140, 60))


def test_listeners_can_be_told_apart_at_80_columns(tuned_node):
    async def scenario(screen):
        await screen.shows(":tcp:external", ":tcp:limited")

    drive(tuned_node, scenario, kind="listener")


def test_a_tiny_terminal_breaks_no_view(tuned_node):
    async def scenario(screen):
        await screen.pilot.resize_terminal(12, 4)
        await screen.press("end", "t", "pagedown", "home", "enter", "v", "escape", "question_mark", "escape")
        await screen.pilot.resize_terminal(80, 24)
        await screen.shows("├ router")

    drive(tuned_node, scenario)


def test_brackets_and_escape_sequences_in_an_id_do_nothing(tuned_node):
    tuned_node.connect("[/b][red]\x1b[2J")

    async def scenario(screen):
        shown = "[/b][red]\\x1b[2J"
        await screen.shows(shown, line=FIRST_ROW)
        for key, mark in [("enter", "Mailbox"), ("k", "y kills it")]:
            await screen.press(key)
            assert "\x1b" not in await screen.shows(mark, shown)

    drive(tuned_node, scenario, size=(160, 30), match="[/b]")


def test_it_reconnects_when_the_node_restarts_on_another_port(start_node):
    node = start_node()

    async def scenario(screen):
        node.stop()
        await screen.shows("Reconnecting: no node is running")
        node.settings["api.listener"] = "127.0.0.1:0"
        node.start().connect("newcomer")
        await screen.shows("newcomer", without="Reconnecting")

    drive(node, scenario)


@pytest.mark.debian
@pytest.mark.parametrize("colour", [True, False], ids=["colour", "no_color"])
def test_in_a_real_terminal_of_80_by_24(tuned_node, tmp_path, colour):
    client_id = f"noisy{colour:d}"
    throttle(tuned_node, client_id)
    env = environment(LC_ALL="C.UTF-8", NO_COLOR="1")
    if colour:
        del env["NO_COLOR"]

    def tmux(*arguments):
        command = ["tmux", "-u", "-f", "/dev/null", "-S", "tmux", *arguments]
        return subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, encoding="utf-8").stdout

    top = shlex.join([*WEIRMQ, "top", "--sort", "throttled", "--data-dir", str(tuned_node.data_dir)])
    tmux("new", "-d", "-x", "80", "-y", "24", "-c", CHECKOUT, "sh", "-c", f"{top}; echo exit $?; read line")
    try:
        wait_until(lambda: "held by publish_limit" in tmux("capture-pane", "-p"))
        tmux("send-keys", "-l", f"/{client_id}\r")  # In one write, as a fast typist's keys arrive.
        wait_until(lambda: f"filter: {client_id} | {client_id} is held" in tmux("capture-pane", "-p"))
        styled = tmux("capture-pane", "-p", "-e")
        assert ("\x1b[31m" in styled) == colour
        assert "7m" in styled, "the cursor is not shown"
        assert "[48;" not in styled, "the terminal's own background is painted over"
        tmux("send-keys", "q")
        wait_until(lambda: "exit 0" in tmux("capture-pane", "-p"))
    finally:
        tmux("kill-server")


def test_a_kill_spares_the_client_that_has_the_name_after_a_restart(start_node):
    node = start_node()
    node.connect("meant")

    async def scenario(screen):
        await screen.shows("connection:1", "meant", line=FIRST_ROW)
        await screen.press("k")
        await screen.shows("Kill connection:1 of client meant?")
        bystander = node.restart().connect("bystander")
        await screen.press("y")
        await screen.shows("connection:1 was not killed")
        bystander.ping()

    drive(node, scenario, kind="connection")
