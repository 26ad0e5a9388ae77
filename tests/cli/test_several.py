"""One command on several devices."""

import re
import signal
import threading
from datetime import datetime, timedelta

import pytest

from rtubus import load_backup
from tests.support.cli import invoke, started
from tests.support.lines import writes
from tests.support.plants import bus, device, save
from tests.support.sites import rows, small_site


@pytest.fixture
def site(tmp_path):
    with small_site(tmp_path) as site:
        yield site


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """A plant whose ports do not exist."""
    odd = [device(7, name="all*"), device(8, profile="x34", name="a,b")]
    other = bus(device("1-2", name="c{unit}"), *odd, name="b", baud=9600)
    return save(tmp_path_factory.mktemp("paper"), bus(device("1-3,10"), name="ovens"), other)


@pytest.mark.parametrize(
    ("words", "names"),
    [
        (["all"], "oven1 oven2 oven3 oven10 c1 c2 all* a,b"),
        (["oven*"], "oven1 oven2 oven3 oven10"),
        (["oven?"], "oven1 oven2 oven3"),
        (["ovens:2-9"], "oven2 oven3"),
        (["ovens:1,10"], "oven1 oven10"),
        (["b:*"], "c1 c2 all* a,b"),
        (["c2,oven1"], "oven1 c2"),
        (["ovens:1,3,b:2, oven10,"], "oven1 oven3 oven10 c2"),
        (["ALL", "--profile", "x34"], "a,b"),
        (["a,b"], "a,b"),
        (["all", "--profile", "x34"], "a,b"),
    ],
)
def test_a_pattern_chooses_devices_and_an_exact_name_wins(paper, words, names):
    assert [row["device"] for row in rows("devices", paper, *words)] == names.split()


def test_a_device_named_all_is_that_device_alone(tmp_path):
    plant = save(tmp_path, bus(device(1, name="all"), device(2)))
    assert [row["unit"] for row in rows("devices", plant, "all")] == [1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("read fridge* pv", "no device like 'fridge*'"),
        ("read ovens:20-30 pv", "no device among"),
        ("read 1-3 pv", "as in ovens:1-3"),
        ("read ovens pv", "write 'ovens:*'"),
        ("read ovens:300 pv", "a unit is from 0 to 255"),
        ("read ovens:3-1 pv", "runs backwards"),
        ("read all pv setpiont", "did you mean 'setpoint'"),
        ("read all pv --profile k", "no device of the profile k"),
        ("write all setpoint hot --yes", "setpoint"),
        ("clock oven*", "has no clock"),
        ("program all run", "one device at a time"),
        ("backup all", "need a FOLDER"),
        ("backup all site.toml", "need a FOLDER"),
        ("restore all nowhere/", "no such folder"),
    ],
)
def test_a_wrong_call_is_exit_2_before_any_port_is_opened(paper, call, words):
    command, *rest = call.split()
    assert words in invoke(command, paper, *rest, code=2).stderr


def test_each_device_is_read_for_the_points_that_it_has(site):
    for value, sim in enumerate(site.sims.values(), 10):
        sim.set("pv", value)
    found = rows("read", site.plant, "all", "pv", "S.LS")
    assert [(row["device"], row["value"]) for row in found if row["point"] == "pv"] == [
        *(("oven1", 10), ("oven2", 11), ("room1", 13), ("room2", 14))
    ]
    assert [row["device"] for row in found if row["point"] == "S.LS"] == ["room1", "room2"]
    found = rows("read", site.ports["ovens"], "2,9", 1, "--baud", 38400, "--timeout", 2)
    assert [(row["device"], row["value"]) for row in found] == [("unit2", 110), ("unit9", 120)]


def test_lines_work_side_by_side(site):
    """Neither line answers before the other has been asked."""
    for sim in site.sims.values():
        sim.latency = 0.4
    asked = {}
    for name in ("oven1", "oven2", "room1", "room2"):
        site.sims[name].on_request = lambda frame, name=name: asked.setdefault(name)
    invoke("read", site.plant, "all", "pv")
    assert set(list(asked)[:2]) == {"oven1", "room1"}


def test_a_dead_device_and_a_missing_port_do_not_stop_the_rest(site):
    site.sims["oven1"].online = False
    site.plant.write_text(site.plant.read_text().replace(site.ports["cold"], "/nowhere"))
    result = invoke("read", site.plant, "all", "pv", "--timeout", "300ms", "-q", code=1)
    assert [line.split()[0] for line in result.stdout.splitlines()] == ["device", "oven2"]
    failed = [line.split()[0] for line in result.stderr.splitlines() if " failed " in line]
    assert failed == ["oven1", "room1", "room2"]


def test_a_write_to_several_shows_what_it_would_do_and_asks(site):
    call, line = ("write", site.plant, "oven*", "ti", 77), site.lines["ovens"]
    site.sims["oven2"].set("ti", 12)
    shown = invoke(*call, input="n\n", code=1).stderr
    assert ["oven2", "ti", "12", "77"] in [each.split() for each in shown.splitlines()]
    assert "--yes" in invoke(*call, input="", code=2).stderr
    assert writes(line) == []
    assert [row["result"] for row in rows(*call, input="y\n")] == ["written", "written"]
    invoke("write", site.plant, "oven*", "ti", 78, "--yes")
    assert [site.sims[name].get("ti") for name in ("oven1", "oven2")] == [78, 78]


def test_a_device_that_lacks_a_point_to_write_is_a_failure(site):
    result = invoke("write", site.plant, "all", "ti", 77, "--yes", code=1)
    assert "4 devices: 2 done, 2 failed." in result.stderr


def test_a_site_is_backed_up_compared_and_restored_from_a_folder(site, tmp_path):
    folder, oven = tmp_path / "backups" / "today", site.sims["oven2"]
    oven.set("ti", 12)
    assert "2 devices: 2 done." in invoke("backup", site.plant, "oven*", folder).stderr
    assert [load_backup(each).unit for each in sorted(folder.iterdir())] == [1, 2]
    oven.set("ti", 99)
    assert rows("diff", site.plant, "oven*", folder, "--exit-code", code=1) == [
        {"device": "oven2", "point": "ti", "value": 99, "backup": 12}
    ]
    result = invoke("restore", site.plant, "all", folder, input="yes\n", code=1)
    assert "room1 is left out" in result.stderr and "Restore 1 device?" in result.stderr
    assert re.search(r"oven1 +done +Nothing needed writing", result.stderr)
    assert [(unit, values) for unit, *_, values in writes(site.lines["ovens"])] == [(2, (12,))]


def test_one_backup_is_cloned_to_several_and_says_whose_it_is(site, tmp_path):
    path = tmp_path / "master.toml"
    path.write_text(
        'format = 1\nprofile = "km5"\ndevice = "kiln"\nunit = 30\n[parameters]\nti = 7\n'
    )
    assert "kiln" in invoke("restore", site.plant, "oven*", path, input="y\n").stderr
    assert [site.sims[name].get("ti") for name in ("oven1", "oven2")] == [7, 7]


def test_diff_knows_another_devices_file_by_its_serial_number_alone(site, tmp_path):
    (path := tmp_path / "a.toml").write_text(
        'format = 1\nprofile = "km5"\nunit = 1\nserial = "77"\n[parameters]\nti = 7\n'
    )
    said = invoke("diff", site.plant, "oven1", path).stderr
    assert "(serial number 77), and not of oven1" in said


def test_a_backup_over_another_devices_file_keeps_it_and_says_so_even_when_quiet(site, tmp_path):
    (path := tmp_path / "a.toml").write_text(
        'format = 1\nprofile = "km5"\ndevice = "kiln"\nunit = 30\n[parameters]\nti = 7\n'
    )
    assert "kiln" in invoke("backup", site.plant, "oven2", path, "--quiet").stderr
    assert [load_backup(each).device for each in sorted(tmp_path.glob("a.*"))] == ["oven2", "kiln"]


def test_a_signal_accounts_for_every_device(site):
    asked = threading.Event()
    site.sims["oven1"].on_request = lambda frame: asked.set()
    site.sims["oven1"].latency = 1.5
    with started("identify", site.plant, "oven*") as process:
        assert asked.wait(60)
        process.terminate()
        table = [line.split(None, 1) for line in process.stderr.read().splitlines()]
        assert process.wait() == 128 + signal.SIGTERM
    assert table[-3:-1] == [["oven2", "not started"], ["oven1", "interrupted"]]


def test_a_name_cannot_lead_out_of_the_folder(site, tmp_path):
    site.plant.write_text(site.plant.read_text().replace("oven{unit}", "../o{unit}"))
    invoke("backup", site.plant, "ovens:1", f"{tmp_path}/")
    assert load_backup(tmp_path / "%2E.%2Fo1.toml").device == "../o1"


def test_clocks_and_logs_skip_the_devices_that_have_none(site):
    result = invoke("clock", site.plant, "all", "set", "2031-05-06 07:08", "--yes")
    assert "2 skipped" in result.stderr
    assert [site.sims[name].clock.year for name in ("room1", "room2")] == [2031, 2031]
    site.sims["room2"].add_haccp("L1", datetime(2026, 3, 2), timedelta(minutes=90), -25.5)
    assert [(row["device"], row["peak"]) for row in rows("haccp", site.plant, "all")] == [
        ("room2", -25.5)
    ]


def test_every_device_is_identified(site):
    found = rows("identify", site.plant, "all")
    assert [(row["device"], row["profile"]) for row in found] == [
        *(("oven1", "km5"), ("oven2", "km5"), ("room1", "x34"), ("room2", "x34"))
    ]
