import json
import logging
import os
import subprocess
import sys
import threading

from broker.cli import logs
from tests.support.node import CHECKOUT
from tests.support.waiting import wait_until

FORGED = "x\n2030-01-01T00:00:00 [info] forged\x1b[2J"


def record(text, error=None):
    failure = error and (type(error), error, None)
    return logging.LogRecord("broker.x", logging.ERROR, "", 0, text, None, failure)


def test_no_text_can_pass_for_a_line_of_its_own():
    first, *rest = logs.TextFormatter().format(record(FORGED, ValueError(FORGED))).split("\n")
    assert first.isprintable()
    assert rest
    assert all(line.startswith("  ") and line.isprintable() for line in rest)


def test_a_json_line_keeps_the_text_and_the_traceback():
    line = logs.JsonFormatter().format(record(FORGED, ValueError("why")))
    entry = json.loads(line)
    assert line.isprintable()
    assert (entry["level"], entry["message"], entry["traceback"]) == ("error", FORGED, "ValueError: why")


def test_a_log_that_nobody_reads_holds_nobody_up_and_counts_what_it_drops():
    reading, writing = os.pipe()
    writer, total, lines = logs.Writer(writing), 3 * logs.MOST_WAITING, []
    for _ in range(total):
        writer.emit(record("a line that takes up some room in the pipe"))
    with open(reading) as pipe:
        reader = threading.Thread(target=lines.extend, args=(pipe,))
        reader.start()
        writer.close()
        wait_until(lambda: lines and "dropped" in lines[-1])
        os.close(writing)
        reader.join()
    notices = [int(line.split()[0]) for line in lines if "dropped" in line]
    assert len(lines) - len(notices) + sum(notices) == total


def test_a_log_file_that_is_full_is_set_aside(tmp_path):
    program = """
import logging, pathlib, sys, time
from broker.cli import logs
logs.LARGEST_FILE = 100
with logs.logging_to(pathlib.Path(sys.argv[1]), "info", "text"):
    logging.info("old" * 100)
    while not pathlib.Path(sys.argv[1] + ".1").exists():
        time.sleep(0.01)
    logging.info("new")
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "log"], check=True, cwd=CHECKOUT)
    assert "oldold" in (tmp_path / "log.1").read_text()
    assert (tmp_path / "log").read_text().endswith(" [info] root: new\n")
