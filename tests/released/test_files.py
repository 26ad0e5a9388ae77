"""A sample of each file in format 1 opens, whole."""

import tomllib
from pathlib import Path

import rtubus
from rtubus.sim import Controller, Line
from tests.support.cli import invoke

TESTS = Path(__file__).parents[1]


def test_a_plant_file_opens():
    ovens, cold = rtubus.load_plant(TESTS / "plant/samples/format1.toml").buses
    assert [device.name for device in ovens.devices] == [f"oven{n}" for n in range(1, 33)]
    assert [(poll.points, poll.every) for poll in ovens.devices[0].polls] == [
        (("pv", "alarms"), 1),
        (("setpoint", "power"), 10),
    ]
    assert (cold.baud, cold.parity, cold.stop_bits) == (9600, "E", 2)
    assert [(d.name, d.unit, d.profile.name) for d in cold.devices] == [("room -18°", 255, "x34")]


def test_a_profile_opens():
    meter = Controller(1, str(TESTS / "profiles/format1.toml")).profile
    assert (meter.name, meter.max_read) == ("meter", 40)
    assert meter.point("L3.current").addresses == (10,)
    assert meter.point("energy").decode([0x86A1, 1, 0, 0])[0] == 100.001


def test_a_backup_opens():
    (path,) = TESTS.rglob("backup_format_1.toml")
    backup = rtubus.load_backup(path)
    assert (backup.profile, backup.unit, backup.raw) == ("x34", 5, {"d.di": 175})
    assert backup.parameters == tomllib.loads(path.read_text("utf-8"))["parameters"]


def test_a_program_file_reaches_the_device_whole(host):
    path = Path(__file__).with_name("program_format_1.toml")
    port = host.pty(Line([Controller(1, "km5", latency=0.001)], baud=38400)).name
    call = ("program", port, 1, "--profile", "km5", "--baud", 38400, "--timeout", 2)
    invoke(*call, "write", path, "--number", 1)
    stored = tomllib.loads(invoke(*call, "read", "--number", 1).stdout)
    sample = tomllib.loads(path.read_text("utf-8"))
    for wanted, got in zip(sample.pop("segment"), stored["segment"], strict=True):
        assert wanted.items() <= got.items()
    assert {key: stored[key] for key in sample} == sample
