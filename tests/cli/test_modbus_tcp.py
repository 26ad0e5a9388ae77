"""The one-off commands on `tcp://`, where units 0 and 255 are ordinary ones."""

from contextlib import nullcontext

import pytest

from rtubus import load_backup
from rtubus.sim import Controller, Gateway, Line
from tests.support.cli import invoke
from tests.support.plants import bus, device, save
from tests.support.sites import PATIENT, rows, served


@pytest.fixture
def box(host):
    """Two controllers, which answer as units 0 and 255. Gives them and the port."""
    sims = [Controller(unit, "km1e", latency=0.0005, process=False) for unit in (1, 2)]
    return sims, host.tcp(Gateway(Line(sims, baud=460800), routes={0: 1, 255: 2})).name


def test_by_port_and_unit(box):
    sims, port = box
    assert invoke("write", port, 0, "-p", "km1e", "SP", 41, "--verify").stderr == ""
    assert [sim.get("SP") == 41 for sim in sims] == [True, False]
    assert rows("identify", port, 0)[0]["profile"] == "km1e"
    assert [row["device"] for row in rows("read", port, "0,255", 1)] == ["unit0", "unit255"]


@pytest.mark.parametrize("through_a_service", [False, True])
def test_by_a_plants_names(box, tmp_path, through_a_service):
    (sims, port), folder = box, tmp_path / "backups"
    plant = save(tmp_path, bus(device("0,255", profile="km1e"), port=port, more=PATIENT))
    with served(plant) if through_a_service else nullcontext():
        invoke("write", plant, "oven0", "SP", 41)
        invoke("write", plant, "oven255", "SP", 42)
        invoke("backup", plant, "line:0-255", folder)
        assert [load_backup(each).parameters["SP"] for each in sorted(folder.iterdir())] == [41, 42]
        invoke("restore", plant, "oven0", folder / "oven255.toml")
        assert [row["unit"] for row in rows("identify", plant, "all")] == [0, 255]
    assert [sim.get("SP") for sim in sims] == [42, 42]
