import re
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from rtubus import blocking
from rtubus.sim import Line, RawDevice
from tests.support.lines import controller_line
from tests.support.virtual import run_virtual

ROOT = Path(__file__).parents[2]


def example(page, number=0):
    code = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[number]
    names = {"__name__": "example"}
    exec(code, names)
    return names


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_first_example_runs(page, capsys):
    line = controller_line()
    run_virtual(example(page)["main"], line)
    assert line.devices[0].get("setpoint") == 180.5
    assert "pv" in capsys.readouterr().out


def test_the_blocking_example_runs(capsys):
    line = controller_line()
    example("docs/blocking.md")["main"](line)
    assert line.devices[0].get("setpoint") == 180.5
    assert "pv" in capsys.readouterr().out


def test_the_fastapi_example_serves_and_then_frees_the_port(host):
    line, names = controller_line(), example("docs/blocking.md", 1)
    names["PORT"] = host.pty(line).name
    with TestClient(names["app"]) as client:
        assert client.put("/oven/setpoint?value=180.5").json() == "written"
        assert client.get("/oven/setpoint").json()["value"] == 180.5
        assert client.put("/oven/setpoint?value=1e9").status_code == 422
        line.devices[0].online = False
        assert client.get("/oven/pv").json()["error"] == "NoReply"
    blocking.open_bus(names["PORT"]).close()


def test_each_row_of_the_porting_table_sends_what_the_other_libraries_send(host):
    minimalmodbus = pytest.importorskip("minimalmodbus")
    clients = pytest.importorskip("pymodbus.client")
    table = dict.fromkeys(range(16), 1)
    line = Line(
        [RawDevice(3, holding=table, input=table, coils=table, discrete=table)], baud=115200
    )
    port = host.pty(line).name
    pattern = r"^\| `(.*?)` \| `(.*?)` \| `bus\.((?:read|write).*?)` \|$"
    rows = re.findall(pattern, (ROOT / "docs/blocking.md").read_text(), re.MULTILINE)

    def frames(master, calls):
        line.clear_log()
        for call in calls:
            eval(f"master.{call}", {"master": master, "u": 3, "a": 5})
        return [frame.data for frame in line.frames if frame.source == "master"]

    columns = list(zip(*rows, strict=True))
    with clients.ModbusSerialClient(port, baudrate=115200) as client:
        by_pymodbus = frames(client, columns[0])
    instrument = minimalmodbus.Instrument(port, 3)
    with instrument.serial:
        instrument.serial.timeout = 5
        by_minimalmodbus = frames(instrument, columns[1])
    with blocking.open_bus(port, 115200, timeout=5) as bus:
        assert frames(bus, columns[2]) == by_pymodbus == by_minimalmodbus
    assert len(by_pymodbus) == 9
