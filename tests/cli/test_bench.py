import importlib.util
import json
import re

import pytest

from rtubus.sim import Controller, Gateway, Line
from tests.support.cli import invoke
from tests.support.lines import controller_line

PLANT = """
[[bus]]
name = "ovens"
port = "{port}"
baud = 38400

[[bus.device]]
name = "<b>oven${{unit}}$"
units = "{units}"
profile = "km5"
"""


def test_a_simulated_line_gives_tables_and_advice():
    result = invoke("bench", "--simulated", "--for", "0.2s")
    for part in (
        "ovens (simulated), 19200 8N1",
        "Rate by frame size",
        "oven8",
        "framing",
        "Advice",
    ):
        assert part in result.stdout
    assert "reading 16 registers" in result.stderr


def test_a_port_is_measured_with_reads_alone_into_json(host):
    port = host.pty(controller_line(2))
    options = ["--baud=38400", "--units=1-2", "-pkm5", "--for=0.2s", "--format=json", "--quiet"]
    result = invoke("bench", port.name, *options)
    (bus,) = json.loads(result.stdout)["buses"]
    assert (bus["baud"], [unit["unit"] for unit in bus["units"]]) == (38400, [1, 2])
    assert [size["registers"] for size in bus["sizes"]] == [1, 4, 16]
    assert {request.function for request in port.line.requests} == {3}
    assert result.stderr == ""


def test_a_modbus_tcp_device_at_unit_0_is_measured_into_a_report(host, tmp_path):
    port = host.tcp(Gateway(controller_line(1, baud=115200), routes={0: 1}))
    options = ["--units=0", "-pkm5", "--for=0.2s", "--report", tmp_path / "r.html"]
    said = " ".join(invoke("bench", port.name, *options).stdout.split())
    assert "1 of 1 units answered" in said and "no limit is known" in said
    assert "of the wire limit" not in said + (tmp_path / "r.html").read_text()


def test_a_plant_with_a_dead_unit_still_gets_its_report(host, tmp_path):
    plant, report = tmp_path / "plant.toml", tmp_path / "report.html"
    plant.write_text(PLANT.format(port=host.pty(controller_line(1)).name, units="1-2"))
    result = invoke("bench", plant, "--for", "0.2s", "--report", report, code=1)
    assert "oven$2$ could not be measured" in result.stderr
    page = report.read_text()
    assert "No reply from &lt;b&gt;oven$2$" in page and "<b>oven" not in page
    assert re.findall(r'(?:src|href)="([^;"]*)', page) == ["data:image/svg+xml"] * 3


def test_a_missing_extra_is_explained_before_anything_is_sent(host, tmp_path, monkeypatch):
    port, find = host.pty(controller_line(1)), importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "matplotlib" else find(name)
    )
    assert ".[report]" in invoke("bench", port.name, "--report", tmp_path / "r.html", code=2).stderr
    assert port.statistics().requests == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "name a port or a plant file"),
        ("--simulated --units 1", "go with a port"),
        ("--simulated --bus oven", "did you mean 'ovens'"),
        ("--simulated --for 0", "more than 0"),
        ("--simulated --address 70000", "0 to 65535"),
        ("--simulated --address pv", "not a number"),
        ("--simulated --report plant.toml", "ends in .html"),
        ("--simulated --report missing/report.html", "not a folder"),
        ("missing-port --simulated", "not with a port"),
    ],
)
def test_a_wrong_call_is_explained(arguments, message):
    assert message in invoke("bench", *arguments.split(), code=2).stderr


def test_units_that_refuse_the_usual_addresses_get_the_cure(host):
    port = host.pty(Line([Controller(1, "x34")]))
    assert "the right profile" in invoke("bench", port.name, "--units", 1, code=1).stderr


def test_a_missing_port_fails(tmp_path):
    assert "no such port" in invoke("bench", tmp_path / "tty", code=1).stderr
