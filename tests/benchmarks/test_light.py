import sys

import minimalmodbus
import pytest
import serial

from benchmarks.light import LightLines, shares
from rtubus import load_plant
from tests.sim.master import read

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def test_another_master_reads_a_counting_pv_and_never_beats_the_wire(tmp_path):
    with LightLines(2, units=3) as lines, serial.Serial(lines.ports[1], 38400, timeout=10) as port:
        oven = minimalmodbus.Instrument(port, 3)
        assert oven.read_registers(1, 2) == [1, 1]
        before = lines.counts()
        assert [oven.read_register(1) for _ in range(5)] == [2, 3, 4, 5, 6]
        idle, used = shares(before, lines.counts())
        assert idle == 0 < used <= 1
        port.timeout = 0.05
        with pytest.raises(minimalmodbus.ModbusException):
            oven.read_register(60000)
        (tmp_path / "plant.toml").write_text(lines.plant())
    assert len(load_plant(tmp_path / "plant.toml").devices) == 6


def test_a_request_that_does_not_wait_is_counted_as_early():
    with LightLines(1) as lines, serial.Serial(lines.ports[0], 38400, timeout=10) as port:
        port.write(read(1, 1) + read(2, 1))
        assert port.read(7)[0] == 2
        assert lines.counts()[0].early == 1
