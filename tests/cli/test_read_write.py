import json
import time

import pytest

from rtubus.sim import Line, RawDevice
from tests.support.cli import invoke, started
from tests.support.lines import reads, writes
from tests.support.peers import pymodbus_server
from tests.support.plants import bus, device, on_ptys, save

LINE = bus(
    device("1-2"),
    device(3, profile="x34", name="room"),
    device(4, profile="meter.toml", name="meter"),
    baud=9600,
    more="timeout = 2",
)


@pytest.fixture
def rig(tmp_path):
    """A plant file, its one port, and the line behind that."""
    with on_ptys(tmp_path, LINE) as (path, simulation):
        yield path, simulation.ports["line"].name, simulation.ports["line"].line


def table(result):
    return [line.split() for line in result.stdout.splitlines()[1:]]


def test_points_are_read_by_a_devices_name_or_by_port_and_unit(rig):
    path, port, line = rig
    line.devices[1].set("pv", 180.5)
    line.devices[1].set("alarms", 2)
    expected = [["pv", "180.5", "good"], ["alarms", "2", "good", "AL2"]]
    for target in [(path, "oven2"), (path, 2), (path, "line:2"), (port, 2, "--profile", "km5")]:
        assert table(invoke("read", *target, "pv", "alarms")) == expected


def test_with_no_point_the_live_ones_are_read(rig):
    path, _, line = rig
    line.devices[2].set("pv", "underrange")
    result = invoke("read", path, "room", "--format", "jsonl")
    found = {each["point"]: each for each in map(json.loads, result.stdout.splitlines())}
    assert tuple(found) == line.devices[2].profile.default_poll
    assert (found["pv"]["value"], found["pv"]["quality"]) == (None, "underrange")


def test_only_the_devices_own_bus_is_opened(rig, tmp_path):
    path = save(tmp_path, rig[0].read_text(), bus(device(9), name="absent"))
    assert table(invoke("read", path, "oven1", "pv"))[0][2] == "good"
    assert "as in line:1" in invoke("read", path, 1, "pv", code=2).stderr


def test_raw_registers_and_coils_of_a_pymodbus_server():
    with pymodbus_server({7: {0x200: 0, 0x201: 0}}) as port:
        target = port, 7, "--baud", 38400, "--timeout", "2s"
        invoke("write", *target, "0x200", "-2", "0x10", "--verify")
        assert table(invoke("read", *target, 512, 2)) == [
            ["0x0200", "65534", "-2", "0xFFFE"],
            ["0x0201", "16", "16", "0x0010"],
        ]
        result = invoke("read", *target, 3, "--count", 2, "--table", "input", "--format", "csv")
        assert result.stdout == "address,value\n3,1003\n4,1004\n"
        invoke("write", *target, 5, "on", "--table", "coil")
        bits = table(invoke("read", *target, 4, 2, "--table", "coil"))
        assert bits == [["0x0004", "0"], ["0x0005", "1"]]
        assert "illegal address" in invoke("read", *target, "0x7000", code=1).stderr


def test_a_negative_value_needs_no_dashes_and_the_x34_gets_its_checksum(rig):
    path, _, line = rig
    assert table(invoke("write", path, "room", "setpoint", "-18.5")) == [["setpoint", "written"]]
    assert writes(line)[0] == (3, 6, 0x2802, (0x10000 - 185,))
    assert line.devices[2].checksums_written == 1


def test_if_changed_sends_only_what_differs_and_verify_reads_back(rig):
    path, _, line = rig
    line.devices[0].set("ti", 100)
    result = invoke("write", path, "oven1", "ti=100", "td", 33, "--if-changed", "--verify")
    assert table(result) == [["ti", "unchanged"], ["td", "written"]]
    ((_, _, address, values),) = writes(line)
    assert (values, reads(line)[-1]) == ((33,), (1, address, 1))
    assert line.requests[-1].function == 3


def test_a_dangerous_point_needs_force_by_name_and_by_address(rig):
    path, _, line = rig
    address = line.devices[0].profile.point("Add").write_address
    for what in "Add", address:
        assert "needs force" in invoke("write", path, "oven1", what, 9, code=2).stderr
    assert writes(line) == []
    invoke("write", path, "oven1", "Add", 9, "--force")
    assert writes(line) == [(1, 6, address, (9,))]


def test_text_is_written_with_its_leading_spaces(host, tmp_path):
    (profile := tmp_path / "sign.toml").write_text(
        'point = [{ name = "line", address = 0, type = "text", registers = 2, access = "rw" }]'
    )
    sign = RawDevice(1, holding={0: 0, 1: 0})
    invoke("write", host.pty(Line([sign])).name, 1, "-p", profile, "line", "  42", "--timeout", 2)
    assert sign.holding == {0: 0x2020, 1: 0x3432}


def test_unit_0_broadcasts(tmp_path):
    with on_ptys(tmp_path, bus(device("1-2"))) as (path, simulation):
        result = invoke("write", path, 0, "setpoint", 150)
        invoke("read", path, 1, "pv")  # once this is answered, the broadcast has been heard
        line = simulation.ports["line"].line
    assert [write[0] for write in writes(line)] == [0]
    assert [each.get("setpoint") for each in line.devices] == [150, 150]
    assert "broadcast" in result.stderr


def test_an_interrupted_write_says_that_it_may_have_gone_out(rig):
    path, _, line = rig
    with started("write", path, 9, 0, 1, "--timeout", "1.5s") as process:
        while not line.requests and process.poll() is None:
            time.sleep(0.01)
        process.terminate()
        assert "may have gone out" in process.stderr.read()
        assert process.wait() == 143


def test_a_silent_unit_is_exit_1(rig):
    path, _, _ = rig
    assert "line, unit 9" in invoke("read", path, 9, 0, "--timeout", "20ms", code=1).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("read PLANT ovn1", "did you mean 'oven1'"),
        ("read PLANT oven1 setpiont", "did you mean 'setpoint'"),
        ("read PLANT oven1 pv --profile k", "has oven1 as km5"),
        ("read PLANT oven1 pv --count 2", "goes with an address"),
        ("read PLANT meter reset", "can only be written"),
        ("read /nowhere 1 pv", "--profile"),
        ("read /nowhere oven1 pv", "needs a plant file"),
        ("read /nowhere 0 1", "only takes writes"),
        ("read /nowhere 1 65535 2", "past 65535"),
        ("read /nowhere 1 1 2 3", "one address"),
        ("read /nowhere 1 1 --timeout soon", "not a duration"),
        ("read /nowhere 1 1 --baud 7", "baud must be"),
        ("read absent.toml oven1", "no such plant file"),
        ("write PLANT oven1 setpoint", "needs a value"),
        ("write PLANT oven1 setpoint hot", "setpoint: "),
        ("write PLANT oven1 pv 1", "read-only"),
        ("write PLANT oven1 ti 1 TI 2", "given twice"),
        ("write PLANT oven1 setpoint 150 dp 0", "put dp first"),
        ("write PLANT oven1 ti 1 --verfy", "--verify"),
        ("write /nowhere 1 5", "at least one value"),
        ("write /nowhere 1 5 1.5", "whole numbers"),
        ("write /nowhere 1 5 65536", "65535"),
    ],
)
def test_a_wrong_call_is_exit_2_before_any_port_is_opened(tmp_path, arguments, words):
    path = save(tmp_path, LINE)
    result = invoke(*(path if each == "PLANT" else each for each in arguments.split()), code=2)
    assert words in result.stderr
    assert result.stdout == ""
