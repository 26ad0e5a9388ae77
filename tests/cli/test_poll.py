import csv
import fcntl
import io
import json
import signal
import time
from datetime import datetime

import pytest

from tests.support.cli import invoke, started
from tests.support.peers import pymodbus_server
from tests.support.plants import bus, device, on_ptys, save

OVENS = bus(device("1-2", ("pv setpoint", 0.1)))


def test_it_polls_a_pymodbus_server(tmp_path):
    with pymodbus_server({1: {1: 1805, 2: 1}, 2: {1: 0x10000 - 25, 2: 0}}) as port:
        path = save(tmp_path, bus(device("1-2", ("pv", 0.1)), port=port, more="timeout = 2"))
        result = invoke("poll", path, "--for", "1s", "--format", "jsonl")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert list(lines[0]) == ["time", "bus", "device", "point", "value", "quality"]
    assert lines[0]["time"] == pytest.approx(time.time(), abs=60)
    assert {tuple(line.values())[1:] for line in lines} == {
        ("line", "oven1", "pv", 180.5, "good"),
        ("line", "oven2", "pv", -25, "good"),
    }
    assert f"{len(lines)} readings: {len(lines)} good" in result.stderr
    assert "native driver" in result.stderr


def test_csv_has_a_heading_and_no_value_for_a_fault(tmp_path):
    with on_ptys(tmp_path, bus(device("1-2", ("pv", 0.1), name="={unit}"))) as (path, simulation):
        first, second = simulation.ports["line"].line.devices
        first.set("pv", -12.5)
        second.set("pv", "overrange")
        result = invoke("poll", path, "--for", 0.5, "--format", "CSV", "--quiet")
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert datetime.fromisoformat(rows[0]["time"]).timestamp() == pytest.approx(time.time(), abs=60)
    seen = {(row["device"], row["value"], row["quality"]) for row in rows}
    assert seen == {("'=1", "-12.5", "good"), ("'=2", "", "overrange")}
    assert result.stderr == ""


def test_off_a_terminal_the_table_is_plain_lines_and_the_trace_goes_to_stderr(tmp_path):
    with on_ptys(tmp_path, OVENS) as (path, simulation):
        simulation.ports["line"].line.devices[0].set("pv", 21.5)
        result = invoke("poll", path, "--for", 0.5, "--trace")
    assert ["oven1", "pv", "21.5"] in [line.split()[1:] for line in result.stdout.splitlines()]
    assert "> 01 03 00 01" in result.stderr


def test_a_missing_port_is_exit_1_with_the_cure(tmp_path):
    result = invoke("poll", save(tmp_path, OVENS), code=1)
    assert result.stderr.startswith("error: line: cannot open /nowhere/line: no such port; ")


def test_a_run_with_no_good_reading_is_exit_1(tmp_path):
    result = invoke("poll", save(tmp_path, OVENS), "--wait-for-port", "--for", 0.2, code=1)
    assert result.stdout.count("(offline)") == 4
    assert "no good reading" in result.stderr


def test_a_plant_with_nothing_to_poll_is_exit_2(tmp_path):
    assert "nothing to poll" in invoke("poll", save(tmp_path, bus()), code=2).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_lines_come_at_once_and_a_signal_ends_it_with_the_summary(tmp_path, number):
    hourly = bus(device(1, ("pv", 3600)))
    with on_ptys(tmp_path, hourly) as (path, _), started("poll", path) as process:
        assert "oven1" in process.stdout.readline()
        process.send_signal(number)
        assert process.stderr.read().startswith("1 reading: 1 good")
        assert process.wait() == 0


def test_a_reader_that_leaves_ends_it_quietly(tmp_path):
    with on_ptys(tmp_path, OVENS) as (path, _), started("poll", path, "-q") as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_stalled_reader_stops_neither_the_line_nor_a_signal(tmp_path):
    flood = bus(device(1, ("pv setpoint power alarms", 0)))
    with (
        on_ptys(tmp_path, flood) as (path, simulation),
        started("poll", path, "--format", "jsonl") as process,
    ):
        fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, 4096)
        while simulation.ports["line"].statistics().replies < 60:  # five times what the pipe holds
            assert process.poll() is None
            time.sleep(0.05)
        process.terminate()
        assert process.wait() == 0
        assert "the last readings are lost" in process.stderr.read()
        assert {json.loads(line)["device"] for line in process.stdout} == {"oven1"}
