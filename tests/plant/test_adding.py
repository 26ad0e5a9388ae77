import codecs
from dataclasses import replace
from difflib import SequenceMatcher

import pytest

from rtubus import ConfigError, Plant, PlantBus, PlantDevice, load_plant
from rtubus.plant.adding import with_devices
from rtubus.plant.appending import append_to_file
from rtubus.plant.forecast import forecast
from rtubus.profiles import load_profile
from tests.support.plants import bus, device, load

SITE = """\
# The bakery, at 20 °C
[[bus]]
name = "ovens"  # by the door
port = "/dev/ttyUSB0"

[[bus.device]]
name = "km5_2"
unit = 1
profile = "km5"
[[bus.device.poll]]
points = ["pv"]
# every = "5s"

# The cold rooms
[[bus]]
port = "/dev/ttyUSB1"
device = [  # inline
  { unit = 1, profile = "x34" }  # no comma
]
# The end"""


def found(profile, *units):
    return [PlantDevice(name="", unit=unit, profile=load_profile(profile)) for unit in units]


def grown(plant):
    for each in (*plant.buses, PlantBus(name="line1", port="/dev/ttyUSB2")):
        plant = with_devices(plant, each, found("km5", 2, 3), name_the_bus=False)
    return plant


@pytest.mark.parametrize(
    ("encoding", "resave"),
    [
        ("utf-8", str),
        ("utf-8-sig", lambda text: text.replace("\n", "\r\n")),
        ("utf-16", lambda text: text.replace("\n", "\r\n")),
        ("cp1252", str),
        ("utf-8", lambda text: text.replace("[bus", "[Bus").replace("device", "Device")),
    ],
)
def test_a_file_is_added_to_and_loses_nothing(tmp_path, encoding, resave):
    (path := tmp_path / "plant.toml").write_bytes(before := resave(SITE).encode(encoding))
    old = load_plant(path)
    append_to_file(str(path), old, grown(old), ["Unit 9 is left out."])

    after = path.read_bytes()
    steps = SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
    assert {step[0] for step in steps} == {"equal", "insert"}
    text = codecs.decode(after, encoding)
    assert text.count("\r\n") in (0, text.count("\n"))
    assert "# the cold rooms\n[[bus]]" in text.replace("\r", "").lower()
    assert text.rstrip().endswith("# Unit 9 is left out.")
    assert [sorted(d.name for d in each.devices) for each in load_plant(path).buses] == [
        ["km5_2", "ovens_km5_2", "ovens_km5_3"],
        ["bus2-1", "bus2_km5_2", "bus2_km5_3"],
        ["line1_km5_2", "line1_km5_3"],
    ]
    assert [each.name for each in tmp_path.iterdir()] == ["plant.toml"]


def test_a_file_that_cannot_be_added_to_is_left_alone_and_the_tables_are_shown(tmp_path):
    (path := tmp_path / "plant.toml").write_text(text := 'bus = [{ port = "/dev/ttyUSB0" }]\n')
    old = load_plant(path)
    with pytest.raises(ConfigError, match=r'(?s)by hand.*\[\[bus.device]].*units = "2-3"'):
        append_to_file(str(path), old, grown(old))
    assert path.read_text() == text


@pytest.mark.parametrize(("rooms", "period"), [(4, 1), (25, 4)])
def test_new_periods_are_the_shortest_that_leave_room(rooms, period):
    line = PlantBus(name="line", port="port")
    devices = found("x34", *range(1, rooms + 1))
    (line,) = with_devices(Plant(buses=()), line, devices, name_the_bus=False).buses
    assert {poll.every for each in line.devices for poll in each.polls} == {period}
    assert forecast(line).fits
    assert forecast(line).load < 0.8


def test_a_new_device_takes_after_its_neighbours_where_it_can(tmp_path):
    ovens = device("1-2", ("pv", 5), name="oven{unit:02}")
    plant = load(tmp_path, bus(ovens, device(3, profile="k", name="oven09")))
    new = [*found("km5", 8, 9), *found("kx6", 10)]
    added = with_devices(plant, plant.buses[0], new, name_the_bus=False).devices[3:]
    assert [each.name for each in added] == ["oven08", "km5_9", "kx6_10"]
    assert [each.polls == plant.devices[0].polls for each in added] == [True, True, False]


def test_the_polls_that_a_line_has_keep_their_periods(tmp_path):
    plant = load(tmp_path, bus(device("1-24", ("pv", 1)), baud=9600))
    (line,) = with_devices(plant, plant.buses[0], found("x34", 30, 31), name_the_bus=False).buses
    assert replace(line, devices=line.devices[:24]) == plant.buses[0]
    assert (line.devices[-1].polls[0].every, forecast(line).fits) == (1.5, True)
