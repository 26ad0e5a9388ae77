import os
import re
import select

import pytest
from pymodbus.client import ModbusTcpClient

from rtubus import load_plant
from rtubus.cli.simulation import simulated
from tests.support.cli import invoke, started
from tests.support.plants import bus, device, save


@pytest.mark.parametrize("options", [[], ["--tcp", "--echo"]], ids=["pty", "tcp"])
def test_its_copy_of_the_plant_can_be_polled_and_the_real_port_is_left_alone(tmp_path, options):
    real, real_end = os.openpty()
    ovens = bus(device("1-2"), port=os.ttyname(real_end), more='parity = "even"\nrs485 = true')
    path = save(tmp_path, ovens, bus(device(1, profile="meter.toml", name="meter"), name="meters"))
    (tmp_path / "elsewhere").mkdir()
    copy = tmp_path / "elsewhere" / "copy.toml"
    with started("simulate", path, "--save-plant", copy, *options) as process:
        ports = dict(process.stdout.readline().split() for _ in range(2))
        assert ports == {each.name: each.port for each in load_plant(copy).buses}
        assert ports["line"].startswith("socket://127.0.0.1:" if options else "/dev/pts/")
        polled = invoke("poll", copy, "--for", 0.5).stdout
        process.terminate()
        counts = process.stderr.read()
        assert process.wait() == 0
    assert {line.split()[1] for line in polled.splitlines()} == {"oven1", "oven2", "meter"}
    assert re.search(r"line: [1-9]\d* requests: 0 early, 0 collided", counts)
    assert select.select([real], [], [], 0)[0] == []
    os.close(real)
    os.close(real_end)


def test_faults_reach_the_master_and_are_counted(tmp_path):
    path = save(tmp_path, bus(device(1)))
    with started("simulate", path, "--faults", "flip=100%", "--latency", "1ms") as process:
        port = process.stdout.readline().split()[1]
        invoke("read", port, 1, 1, "--baud", 38400, "--retries", 0, "--timeout", 2, code=1)
        process.terminate()
        assert "faults: flip 1" in process.stderr.read()


def test_it_replaces_an_earlier_copy_and_no_other_file(tmp_path):
    path = save(tmp_path, bus(device(1)))
    before = path.read_text()
    for _ in range(2):
        invoke("simulate", path, "--for", 0, "--save-plant", tmp_path / "copy.toml")
    assert "not an earlier copy" in invoke("simulate", path, "--save-plant", path, code=2).stderr
    assert path.read_text() == before


def test_an_unknown_fault_is_exit_2(tmp_path):
    result = invoke("simulate", save(tmp_path, bus(device(1))), "--faults", "flop=1%", code=2)
    assert "did you mean 'flip'" in result.stderr


def test_a_modbus_tcp_bus_is_played_behind_a_gateway_at_its_own_units(tmp_path):
    path = save(tmp_path, bus(device("0-1"), port="tcp://127.0.0.1:1"))
    with simulated(load_plant(path)) as simulation:
        port = simulation.ports["line"]
        assert port.name == simulation.plant.buses[0].port != "tcp://127.0.0.1:1"
        invoke("write", port.name, 0, 6, 1234)
        assert [len(each.writes) for each in port.line.devices] == [1, 0]


def test_it_plays_a_gateway_for_another_stack(tmp_path):
    path = save(tmp_path, bus(device(1)))
    options = ["--gateway-strict", "--gateway-on-damage", "0x04", "--gateway-faults", "split=100%"]
    with started("simulate", path, "--faults", "flip=100%", *options) as process:
        port = process.stdout.readline().split()[1].removeprefix("tcp://127.0.0.1:")
        with ModbusTcpClient("127.0.0.1", port=int(port), timeout=10) as client:
            replies = [client.read_holding_registers(1, device_id=unit) for unit in (1, 2)]
        process.terminate()
        assert "faults: flip 1; gateway faults: split 2" in process.stderr.read()
    assert [reply.exception_code for reply in replies] == [0x04, 0x0A]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fifo", 8, "--latency-timer", "1ms"], "not both"),
        (["--idle-close", 60], "add --tcp or --gateway"),
        (["--gateway", "--echo"], "does not echo"),
        (["--gateway-faults", "flip=1%"], "unknown fault 'flip'"),
    ],
)
def test_options_that_contradict_each_other_are_exit_2(tmp_path, options, message):
    assert message in invoke("simulate", save(tmp_path, bus(device(1))), *options, code=2).stderr
