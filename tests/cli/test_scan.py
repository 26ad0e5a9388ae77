"""`rtubus scan` building a site, against simulated controllers."""

import json

from rtubus import load_plant
from rtubus.sim import Controller, Line
from tests.support.cli import invoke
from tests.support.literal import a_km1
from tests.support.plants import bus, device, save
from tests.support.sites import PATIENT, served

QUICK = ("--units", "1-2", "--timeout", "300ms", "--patience", "300ms")


def names(path):
    return [device.name for device in load_plant(path).devices]


def test_several_lines_make_one_file_and_one_that_fails_stops_no_other(host, tmp_path):
    path, absent = tmp_path / "plant.toml", tmp_path / "absent"
    lines = (
        [Controller(1, "km5"), Controller(2, "km5")],
        [Controller(1, "km5"), a_km1("KM3", unit=2)],
    )
    ports = [host.pty(Line(devices, baud=38400)).name for devices in lines]
    arguments = (*ports, absent, *QUICK, "--baud", 38400, "--plant", path, "--format", "jsonl")
    result = invoke("scan", *arguments, code=1)
    rows = [json.loads(line) for line in result.stdout.splitlines()]
    assert [(row["port"], row["unit"]) for row in rows] == [(p, u) for p in ports for u in (1, 2)]
    assert str(absent) in result.stderr
    assert names(path) == ["line1_km5_1", "line1_km5_2", "line2_km5_1"]
    assert "is left out: there is no profile for the KM3" in path.read_text()


def test_a_plant_file_gains_what_is_new_on_its_lines(host, tmp_path):
    port = host.pty(Line([Controller(1, "kx6"), Controller(2, "km5")], baud=38400)).name
    (path := tmp_path / "plant.toml").write_text(
        text := f'# Mine\n[[bus]]\nport = "{port}"\nbaud = 38400\n'
        '[[bus.device]]\nname = "oven"\nunit = 1\nprofile = "km5"  # the old one\n'
    )
    assert "--add" in invoke("scan", port, "--plant", path, code=2).stderr
    said = invoke("scan", path, *QUICK, "--add").stderr
    assert "oven is declared as km5, but is a KX6" in said
    assert names(path) == ["oven", "km5_2"]
    assert (grown := path.read_text()).startswith(text)

    assert "nothing to add" in invoke("scan", port, *QUICK, "--plant", path, "--add").stderr
    assert path.read_text() == grown


def test_a_served_line_is_scanned_and_what_it_gained_is_reloaded(host, tmp_path):
    port = host.pty(Line([Controller(1, "km5"), Controller(2, "k")], baud=38400)).name
    path = save(tmp_path, bus(device(1), port=port, more=PATIENT))
    with served(path):
        assert "in place of" not in invoke("scan", path, *QUICK, "--add").stderr
        assert invoke("reload", path).stdout == "Added devices: k_2.\n"


def test_what_makes_no_sense_is_refused_before_any_scan(tmp_path):
    (path := tmp_path / "plant.toml").write_text("[[bus]]\nprot = 1\n")
    assert "is not a port" in invoke("scan", "a", path, code=2).stderr
    assert "given twice" in invoke("scan", "a", "./a", code=2).stderr
    assert "goes with a plant file" in invoke("scan", "a", "--add", code=2).stderr
    assert "mean 'port'" in invoke("scan", "a", "--add", "--plant", path, code=2).stderr
