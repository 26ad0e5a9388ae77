"""The commands that commission a device, against simulated controllers on a pty."""

import json
import os
import signal
import threading
from datetime import datetime, timedelta

import pytest

from rtubus import load_backup
from rtubus.controller import commands
from rtubus.plant import load_plant
from rtubus.sim import Line, RawDevice
from tests.support.cli import invoke, started
from tests.support.controllers import Watched, set_all

FAST = ("--baud", 460800)


@pytest.fixture
def serve(host):
    """Put a controller on a pty. Give it, and the arguments that name it."""

    def serve(profile):
        controller = Watched(1, profile, latency=0.0005, process=False)
        port = host.pty(Line([controller], baud=FAST[1]))
        return controller, (port.name, 1, "--profile", profile, *FAST)

    return serve


def rows(*arguments, **options):
    result = invoke(*arguments, "--format", "jsonl", **options)
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_backup_diff_dry_run_and_restore(serve, tmp_path):
    (controller, unit), path = serve("km1e"), tmp_path / "oven.toml"
    controller.set("SP", -12)
    assert invoke("backup", *unit, path).stdout == ""
    controller.set("SP", 40)
    assert rows("diff", *unit, path, "--exit-code", code=1) == [
        {"point": "SP", "device": 40, "backup": -12}
    ]
    assert "SP,40" in invoke("restore", *unit, path, "--dry-run", "--format", "csv").stdout
    assert not controller.writes
    assert "1 parameter written and read back" in invoke("restore", *unit, path).stderr
    assert invoke("diff", *unit, path, "--exit-code").stdout == ""


def test_a_failed_backup_leaves_the_old_file(serve, tmp_path):
    controller, unit = serve("km1e")
    (path := tmp_path / "oven.toml").write_text("old")
    controller.at_request(12, lambda: setattr(controller, "online", False))
    invoke("backup", *unit, path, "--retries", 0, code=1)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_backup_never_replaces_its_plant_file(tmp_path):
    text = f"[[bus]]\nport = '{tmp_path}/tty'\n[[bus.device]]\nunit = 1\nprofile = 'k'\n"
    (plant := tmp_path / "plant.toml").write_text(text)
    assert "a file of its own" in invoke("backup", plant, 1, plant, code=2).stderr


def test_a_backup_replaces_an_earlier_one_but_not_a_profile(serve, tmp_path):
    (_, unit), path = serve("km1e"), tmp_path / "meter.toml"
    path.write_text(text := '[[point]]\nname = "power"\naddress = 0\n')
    assert "is not a backup" in invoke("backup", *unit, path, code=2).stderr
    assert path.read_text() == text
    path.write_text('format = 1\nprofile = "km1e"\n[Parameters]\nSP = 12\n')
    invoke("backup", *unit, path)
    assert load_backup(path).parameters["SP"] == 100


def test_an_interrupted_restore_accounts_for_every_parameter(serve, tmp_path):
    (controller, unit), path = serve("x34"), tmp_path / "cold.toml"
    values = {f"event{n}.minute": 59 for n in range(1, 15)}
    lines = "".join(f"{name} = {value}\n" for name, value in values.items())
    path.write_text(f'format = 1\nprofile = "x34"\n[parameters]\n{lines}')
    assert load_backup(path).parameters == values
    writing = threading.Event()
    controller.on_request = lambda frame: frame[1] == 6 and writing.set()
    controller.write_latency = 0.3
    with started("restore", *unit, path, "--timeout", "5s", "--format", "jsonl") as process:
        assert writing.wait(60)
        process.send_signal(signal.SIGINT)
        out, errors = process.communicate(timeout=60)
    statuses = {row["point"]: row["status"] for row in map(json.loads, out.splitlines())}
    assert (process.returncode, list(statuses)) == (130, list(values))
    for name, status in statuses.items():
        assert status in ("unknown", "written" if controller.get(name) == 59 else "not written")
    assert "Not written: " in errors
    assert (controller.checksums_written, controller.checksum_owed) == (1, False)


def test_scan_writes_a_plant_that_poll_accepts(host, tmp_path):
    devices = [Watched(1, "km5"), Watched(2, "km5"), RawDevice(3), Watched(4, "x34")]
    port, plant = host.pty(Line(devices)).name, tmp_path / "plant.toml"
    scan = ("scan", port, "--units", "1-4", "--bauds", 9600, "--plant", plant)
    found = [(row["unit"], row["profile"], row["certainty"]) for row in rows(*scan)]
    assert found[1:] == [(2, "km5", "certain"), (3, None, None), (4, "x34", "probable")]
    assert [device.name for device in load_plant(plant).devices] == ["km5_1", "km5_2", "x34_4"]
    assert "# Unit 3 is left out" in plant.read_text()
    assert "--force" in invoke(*scan, code=2).stderr
    assert rows("identify", plant, "x34_4")[0]["model"] == "X34"


def unread(*arguments):
    """The exit code of a command whose reader has gone, as after `2>&1 | head`."""
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, started(*arguments, stdout=pipe, stderr=pipe) as process:
        return process.wait(60)


def test_a_reader_that_has_gone_hides_no_failure(serve, tmp_path):
    (controller, unit), path = serve("km1e"), tmp_path / "oven.toml"
    path.write_text('format = 1\nprofile = "km1e"\n[parameters]\nSP = 12\n')
    assert unread("diff", *unit, path, "--exit-code") == 1
    controller.set_available("SP", False)
    assert unread("restore", *unit, path) == 1
    assert unread("restore", *unit, tmp_path / "missing.toml") == 2


def test_a_reader_that_has_gone_does_not_cost_scan_its_plant_file(serve, tmp_path):
    (_, (port, *_)), plant = serve("km5"), tmp_path / "plant.toml"
    assert unread("scan", port, "--units", 1, "--timeout", "1s", "--plant", plant) == 0
    assert [device.name for device in load_plant(plant).devices] == ["km5_1"]


def test_identify_needs_no_profile_and_fails_on_silence(serve):
    _, (port, *_) = serve("kx6")
    assert rows("identify", port, 1, *FAST)[0]["profile"] == "kx6"
    assert "no reply" in invoke("identify", port, 2, *FAST, "--timeout", "50ms", code=1).stderr


def test_a_program_goes_from_one_place_to_another_and_runs(serve, tmp_path):
    controller, unit = serve("km5")
    set_all(controller, **{"P2.F": "u.diG", "P2.S1": 120, "P2.t1": "01:30", "P2.S2": "end"})
    text = invoke("program", *unit, "read", "--number", 2).stdout
    assert text.startswith("# Program 2 of page 1.")
    (path := tmp_path / "firing.toml").write_text(text)
    assert "Program 3 on page 1" in invoke("program", *unit, "write", path, "--number", 3).stderr
    assert [controller.get(f"P3.{name}") for name in ("S1", "t1", "S2")] == [120, "01:30", "end"]
    assert rows("program", *unit, "run", "--number", 3) == [
        {"status": "run", "number": 3, "page": 1, "step": 1}
    ]


def test_a_format_1_program_file_still_opens(serve, tmp_path):
    controller, unit = serve("k")
    (path := tmp_path / "firing.toml").write_text(
        'format = 1\ntime_unit = "hh.mm"\nstart = "u.diG"\nend = "St.bY"\nend_time = "off"\n'
        'repeats = 1\ncontinues = "no"\n\n[[segment]]\nsetpoint = 150\nsoak = "00:20"\n'
        'gradient = inf\nband = 5\nevents = "01.00"\n'
    )
    invoke("program", *unit, "write", path)
    assert [controller.peek(0x285D + offset) for offset in range(4)] == [10000, 20, 5, 100]


def test_the_timer_is_set_and_run(serve):
    _, unit = serve("k")
    invoke("timer", *unit, "set", "--function", "i.d.A", "--time1", "01:30")
    (state,) = rows("timer", *unit, "run")
    assert (state["status"], state["remaining"]) == ("run", "01:30")
    assert "has no clock" in invoke("clock", *unit, code=2).stderr


def test_the_clock_is_set_to_a_time_or_to_now(serve):
    controller, unit = serve("x34")
    assert rows("clock", *unit, "set", "2031-05-06 07:08")[0]["time"].startswith("2031-05-06T07:08")
    invoke("clock", *unit, "set")
    assert abs(controller.clock - datetime.now()) < timedelta(seconds=30)


def test_an_event_is_set_and_switched_off(serve):
    controller, unit = serve("x34")
    assert rows("events", *unit, "set", 3, "weekend", "6:05", "eco") == [
        {"number": 3, "day": "weekend", "time": "06:05", "type": "eco"}
    ]
    invoke("events", *unit, "off", 3)
    assert controller.get("event3.day") == "off"


def test_the_haccp_log_as_csv_keeps_a_negative_peak_a_number(serve):
    controller, unit = serve("x34")
    controller.add_haccp("L1", datetime(2026, 3, 2, 8, 15), timedelta(minutes=90), -25.5)
    assert invoke("haccp", *unit, "--format", "csv").stdout.splitlines() == [
        "number,type,start,minutes,peak,peak_quality",
        "1,L1,2026-03-02 08:15:00,90,-25.5,good",
    ]


@pytest.mark.parametrize(
    "words",
    [
        "program run --dry-run",
        "program hold --number 2",
        "program write",
        "timer run --time1 01:00",
        "clock set 01/02/2027",
        "events set 1 daily 25:00 eco",
        "events off",
    ],
)
def test_a_call_that_could_be_misread_is_refused_before_the_port_is_opened(words, tmp_path):
    command, *rest = words.split()
    assert "Usage" in invoke(command, tmp_path / "tty", 1, "-p", "k", *rest, code=2).stderr


def test_a_command_that_is_acknowledged_without_effect_is_exit_1(serve, monkeypatch):
    monkeypatch.setattr(commands, "FOLLOWS_WITHIN", 0.1)
    controller, unit = serve("k")
    invoke("timer", *unit, "set", "--function", "i.d.A", "--time1", "01:30")
    controller.on_request = lambda frame: controller.set("timer.status", "reset")
    assert "was acknowledged, but" in invoke("timer", *unit, "run", code=1).stderr
