import json
import os
import select
import signal
import time
import tty

import pytest

from tests.support.cli import invoke, started
from tests.support.measuring import answer, ask

PLANT = """
[[bus]]
name = "ovens"
port = "elsewhere"
baud = 38400
device = [{ name = "oven", unit = 1, profile = "km5" }]
"""


@pytest.fixture
def tap():
    """The wire's end of a pty, and the name of the listener's end."""
    wire, terminal = os.openpty()
    tty.setraw(terminal)
    yield wire, os.ttyname(terminal)
    for descriptor in (wire, terminal):
        os.close(descriptor)


@pytest.fixture
def plant(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(PLANT)
    return path


def play(wire, process):
    """Put one exchange on the wire once the listener is ready, and give its line of output."""
    assert "listening" in process.stderr.readline()
    time.sleep(0.6)  # until then, a reply could be to a request from before
    os.write(wire, ask(1, 1, 2) + answer(1, 1805, 1))
    return process.stdout.readline()


def test_it_names_what_it_hears_and_never_sends(tap, plant, tmp_path):
    wire, name = tap
    with started("sniff", name, "--plant", plant, "--report", tmp_path / "r.html") as process:
        first = play(wire, process)
        os.write(wire, b"noise" + ask(2, 1))
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        rest = process.stdout.read()
        assert process.wait() == 0
    assert "oven" in first and "pv=180.5 dP=1" in first
    assert "38400 8N1" in rest and "Silences and faults" in rest
    assert "listening to another master" in (tmp_path / "r.html").read_text()
    assert select.select([wire], [], [], 0)[0] == []


def test_json_lines_carry_the_words_and_the_points(tap, plant):
    with started("sniff", tap[1], "--plant", plant, "--format", "jsonl") as process:
        record = json.loads(play(tap[0], process))
    assert (record["result"], record["address"], record["values"]) == ("replied", 1, [1805, 1])
    assert record["points"][0] == {"point": "pv", "value": 180.5, "quality": "good", "raw": 1805}


def test_what_was_heard_is_kept_when_the_port_is_lost(tap):
    wire, name = tap
    with started("sniff", name) as process:
        assert "1805 1" in play(wire, process)
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), wire)  # closes the pty, and leaves the fixture its number
        assert "1 of 1 units answered" in process.stdout.read()
        assert process.wait() == 1
        assert "unplugged" in process.stderr.read()


def test_a_reader_that_leaves_does_not_cost_the_report(tap, tmp_path):
    (wire, name), report = tap, tmp_path / "r.html"
    with started("sniff", name, "--report", report) as process:
        play(wire, process)
        process.stdout.close()
        os.write(wire, ask(1, 1, 2) + answer(1, 1805, 1))
        assert process.wait(60) == 0
    assert "listening to another master" in report.read_text()


def test_a_silent_line_says_what_to_check(tap):
    assert "no exchange was heard" in invoke("sniff", tap[1], "--for", "50ms", code=1).stderr


def test_wrong_calls_are_explained(plant):
    assert "after --plant" in invoke("sniff", plant, code=2).stderr
    assert "--bus goes with" in invoke("sniff", "port", "--bus", "x", code=2).stderr
    assert "no bus 'x'" in invoke("sniff", "port", "--plant", plant, "--bus", "x", code=2).stderr


def test_a_modbus_tcp_gateway_has_no_line_to_hear():
    assert "only the replies" in invoke("sniff", "tcp://127.0.0.1:1", code=2).stderr
