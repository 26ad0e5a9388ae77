import codecs
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import rtubus
from rtubus import ConfigError, PlantPoll, Priority, load_plant
from rtubus.plant import building
from rtubus.plant.saving import plant_text
from rtubus.plant.schema import BusEntry, DeviceEntry
from rtubus.plant.units import format_units, parse_units
from tests.support.plants import bus, device, load

SAMPLE = Path(__file__).parent / "samples" / "format1.toml"


def problems(folder, *buses):
    with pytest.raises(ConfigError) as caught:
        load(folder, *buses)
    return [problem.replace(f"{folder}/", "") for problem in caught.value.problems]


def test_the_frozen_sample_of_format_1_is_read():
    ovens, cold = load_plant(SAMPLE).buses
    assert (ovens.name, ovens.port, ovens.baud, ovens.parity) == (
        "ovens",
        "/dev/ttyUSB0",
        38400,
        "N",
    )
    assert [(d.name, d.unit) for d in ovens.devices] == [(f"oven{n}", n) for n in range(1, 33)]
    assert ovens.devices[6].polls == (
        PlantPoll(points=("pv", "alarms"), every=1, priority=Priority.HIGH),
        PlantPoll(points=("setpoint", "power"), every=10, priority=Priority.NORMAL),
    )
    assert (cold.parity, cold.stop_bits) == ("E", 2)
    assert cold.options == {
        "driver": "native",
        "rs485": True,
        "echo": False,
        "timeout": 0.3,
        "retries": 1,
        "allowance": 0.02,
        "late_window": 0.4,
        "turnaround": 0.05,
        "max_queued": 100,
        "max_wait": 60,
        "wait_for_port": True,
    }
    (room,) = cold.devices
    assert (room.name, room.unit, room.latency) == ("room -18°", 255, 0.012)
    assert room.options == {"timeout": 0.2, "silence": 0.01, "unit_change_pause": 0.02}
    assert room.polls == (PlantPoll(points=room.profile.default_poll, every=1),)


def test_the_file_takes_every_setting_of_the_api():
    assert set(inspect.signature(rtubus.open_bus).parameters) <= set(BusEntry.keys())
    settings = set(inspect.signature(rtubus.Bus.device).parameters) - {"self"}
    assert settings <= set(DeviceEntry.keys())


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace("bus", "Bus").replace("poll", "POLL").encode(),
        lambda text: text.replace("km5", "KM5").replace("high", "High").encode(),
        lambda text: text.replace("1-32", "1 \u2013 32").replace("stop_bits", "Stop-Bits").encode(),
    ],
)
def test_files_as_people_save_them_give_the_same_plant(tmp_path, resave):
    (tmp_path / "plant.toml").write_bytes(resave(SAMPLE.read_text(encoding="utf-8")))
    assert load_plant(tmp_path / "plant.toml") == load_plant(SAMPLE)


def test_a_newer_format_is_refused(tmp_path):
    assert "upgrade rtubus" in problems(tmp_path, "format = 2\n", bus())[0]


def test_a_saved_plant_loads_as_itself(tmp_path):
    assert load(tmp_path, plant_text(load_plant(SAMPLE))) == load_plant(SAMPLE)


@pytest.mark.parametrize(
    ("text", "units"),
    [("1-3", (1, 2, 3)), ("1,3, 5-7", (1, 3, 5, 6, 7)), ([9, "2-3"], (9, 2, 3)), (255, (255,))],
)
def test_units_are_ranges_or_lists(text, units):
    assert parse_units(text) == units == parse_units(format_units(units))


@pytest.mark.parametrize("text", ["", [], "0-3", "1-256", "5-2", "1,1", "a", -1, 1.5, True, "1-"])
def test_other_units_are_refused(text):
    with pytest.raises(ConfigError):
        parse_units(text)


def test_names_have_defaults_and_fields(tmp_path):
    plant = load(
        tmp_path,
        '[[bus]]\nport = "a"\n[[bus.device]]\nunit = 3\nprofile = "k"\npoll = []\n',
        bus(device("7-8", name="{bus}/{unit:03}")),
    )
    assert [each.name for each in plant.devices] == ["bus1-3", "line/007", "line/008"]
    assert plant.devices[0].polls == ()


def test_a_profile_is_found_beside_the_plant_file(tmp_path):
    (meter,) = load(tmp_path, bus(device(1, profile="meter.toml"))).devices
    assert (meter.profile.name, meter.profile_path) == ("meter", tmp_path / "meter.toml")


def test_every_mistake_comes_at_once_even_within_one_table(tmp_path):
    text = """\
[[bus]]
name = "a"
port = "/dev/ttyUSB0"
baud = 19200
stopbits = 2

[[bus.device]]
name = "oven{unit}"
units = "1-4"
profile = "km5"
timeout = 500
poll = [
  { points = ["pv", "setpiont"], every = "soon" },
  { points = "power", priority = "hihg" },
]

[[bus.device]]
name = "oven2"
unit = 9
profile = "x34"

[[bus.device]]
units = "3-5,255"
profile = "k"

[[bus]]
name = "a"
port = "/dev/ttyUSB0"
device = [{ unit = 1, profile = "km6" }, { profile = "meter.toml", poll.points = "reset" }]
"""
    expected = [
        (5, "bus.stopbits", "did you mean 'stop_bits'"),
        (11, "bus.device.timeout", 'write milliseconds as "20ms"'),
        (13, "bus.device.poll.every", "is not a duration"),
        (13, "bus.device.poll.points", "did you mean 'setpoint'"),
        (14, "bus.device.poll.priority", "did you mean 'high'"),
        (18, "bus.device.name", "'oven2' is already taken at plant.toml:8"),
        (20, "bus.device.profile", "x34 runs at 9600 baud, and this bus is set to 19200"),
        (23, "bus.device.units", "unit 3-4 of this bus is already taken at plant.toml:9"),
        (23, "bus.device.units", "from 1 to 254, not 255"),
        (27, "bus.name", "'a' is already taken at plant.toml:2"),
        (28, "bus.port", "already taken at plant.toml:3"),
        (29, "bus.device.profile", "did you mean 'kx6' or 'km5'"),
        (29, "bus.device.unit", "this key is missing"),
        (29, "bus.device.poll.points", "'reset' of meter can only be written"),
    ]
    for problem, (line, key, words) in zip(problems(tmp_path, text), expected, strict=True):
        assert problem.startswith(f"plant.toml:{line}: {key}: ")
        assert words in problem


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "there is no [[bus]]"),
        ("[bus]\nport = 'a'", "[[double brackets]]"),
        ("[[bus]]", "port: this key is missing"),
        (bus(port="udp://converter:502"), "socket://HOST:PORT"),
        (bus(more='rs485_rts = "low"'), "only with rs485 = true"),
        (bus(more="rs485 = true\nrs485_delay_after = 2"), "write milliseconds as"),
        (bus(device(0)), "0 is for broadcasts"),
        (bus(device(1, more='poll = { points = "pv", follow = "alarsm" }')), "mean 'alarms'"),
        (bus(device(1, more='poll = { points = "pv", follow = "pv" }')), "no other poll"),
        (bus(port="socket://converter:502", more="rs485 = true"), "not for a converter"),
        (bus(device("1-2", name="oven")), '"oven{unit}"'),
        (bus(device(1, name="{unit.real}")), "may stand in braces"),
        (bus(device(1, more="unit = 2")), "not both"),
        (bus(device(1, profile="absent.toml")), "no such profile"),
        (bus(device(1, ("", 1))), "must not be empty"),
        (bus(device(1, profile="x34"), baud="'fast'"), "must be a whole number"),
    ],
)
def test_one_mistake_gets_one_message(tmp_path, text, words):
    (problem,) = problems(tmp_path, text)
    assert words in problem


def test_a_modbus_tcp_device_may_answer_at_0_or_255(tmp_path):
    plant = load(tmp_path, bus(device("0,255", profile="meter.toml"), port="tcp://gateway"))
    assert [each.unit for each in plant.devices] == [0, 255]


def test_two_names_for_one_port_are_caught(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "tty")
    buses = bus(name="a", port=tmp_path / "tty"), bus(name="b", port=tmp_path / "by-id")
    assert "already taken" in problems(tmp_path, *buses)[0]


def test_the_mistakes_of_a_profile_come_with_the_plants(tmp_path):
    (tmp_path / "bad.toml").write_text('[[point]]\nname = "t"\naddress = -1\n')
    found = problems(tmp_path, bus(device(1, profile="bad.toml"), more="retries = 11"))
    assert [problem.partition(":")[0] for problem in found] == ["plant.toml"] * 2 + ["bad.toml"]


def full_buses(count, *polls):
    every = device("1-250", *polls, name="{bus}.{unit}")
    return [bus(every, name=f"b{number}") for number in range(count)]


def test_a_plant_at_the_limits_loads(tmp_path):
    assert len(load(tmp_path, *full_buses(40)).devices) == building.MAX_DEVICES


@pytest.mark.parametrize(
    ("buses", "words"),
    [
        ([bus(name=f"b{number}") for number in range(129)], "buses: the limit is 128"),
        (full_buses(41), "devices: the limit is 10,000"),
        (full_buses(13, *[("pv", 1)] * 64), "polled points: the limit is 200,000"),
        ([bus(device(1, *[("pv", 1)] * 65))], "polls of one device: the limit is 64"),
        (["#" * 1_000_001], "too large for a plant file"),
    ],
    ids=["buses", "devices", "points", "polls", "bytes"],
)
def test_a_plant_beyond_a_limit_is_refused(tmp_path, buses, words):
    (problem,) = problems(tmp_path, *buses)
    assert words in problem


def test_importing_rtubus_loads_no_slow_library():
    code = "import rtubus, sys; print({'pydantic', 'click', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
