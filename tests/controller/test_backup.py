import codecs
import os
import stat
from pathlib import Path

import pytest

import rtubus
from rtubus import Backup, ConfigError, Difference, load_backup
from rtubus.sim import Controller, Line
from tests.support.controllers import connected, set_all
from tests.support.virtual import virtual

FROZEN = Path(__file__).with_name("backup_format_1.toml")
TEXT = FROZEN.read_text(encoding="utf-8")
SMALL = Backup(profile="km5", parameters={"SP": 1})


@virtual
async def test_a_format_1_file_still_opens_and_restores():
    backup = load_backup(FROZEN)
    assert (backup.unit, backup.raw, backup.unavailable) == (5, {"d.di": 175}, ("d.t2",))
    async with connected("x34") as (device, controller, _):
        controller.poke(0x281B, 175)
        await device.restore(backup)
    assert [controller.peek(a) for a in (0x2802, 0x2805, 0x281E, 0x283D)] == [
        -185 & 0xFFFF,
        2,
        2530,
        -1000 & 0xFFFF,
    ]


@virtual
async def test_the_file_is_in_engineering_units_and_reads_back_the_same(tmp_path):
    async with connected("km5") as (device, controller, _):
        set_all(controller, dP=1, SP=180.5, od="01:30")
        backup = await device.backup()
    backup.save(path := tmp_path / "oven.toml")
    lines = {line.partition("#")[0].strip() for line in path.read_text("utf-8").splitlines()}
    assert {"format = 1", "page = 1", "SP = 180.5", 'od = "01:30"', "Add = 1"} <= lines
    assert not {"oPEr", "tune", "Pr.St", "PAGE"} & backup.parameters.keys()
    assert load_backup(path) == backup


@pytest.mark.parametrize("frame", range(6, 42, 8))
@virtual
async def test_a_change_of_dp_during_a_backup_does_not_mix_two_scales(frame):
    async with connected("km5") as (device, controller, _):
        set_all(controller, dP=1, SP=50, **{"P4.S6": 50})
        controller.at_request(frame, lambda: set_all(controller, dP=0, SP=50, **{"P4.S6": 50}))
        backup = await device.backup()
    assert (backup.parameters["SP"], backup.parameters["P4.S6"]) == (50, 50)


SAVED = {
    "mark": codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "code page": TEXT.encode("cp1252"),
    "upper case": TEXT.upper().encode(),
    "lower case": TEXT.lower().encode(),
    "names without quotes": TEXT.replace('"i.SE"', "i.SE").replace('"A.H1"', "A.H1").encode(),
    "numbers in quotes": TEXT.replace("-18.5", '"-18.5"').encode(),
}


@pytest.mark.parametrize("form", SAVED)
@virtual
async def test_a_file_means_the_same_however_it_was_saved(form, tmp_path):
    (path := tmp_path / "saved.toml").write_bytes(SAVED[form])
    async with connected("x34") as (device, _, _):
        differences = await device.diff(path)
        assert differences == await device.diff(FROZEN)
    assert any(each.point == "SP" and each.backup == -18.5 for each in differences)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "upgrade rtubus"),
        ("format = 1", "", "format = 1"),
        ("[parameters]", "[[bus]]", "not a backup"),
        ("-18.5", "-18,5", r"toml:\d+: .*no comma"),
        ("-18.5", "-185", r"toml:\d+: SP cannot be -185"),
        ("-18.5", "nan", "SP cannot be nan"),
        ("-18.5", "{}", "SP cannot be"),
        ("-18.5", "[1]", "SP cannot be"),
        ('"25:30"', "00:25:30", r"d\.dE cannot be"),
        (TEXT[TEXT.index("8.5") :], "", "cut off"),
        ("= 175", "= 70000", "70000 is not what"),
        ("= 175", '= 175\n"SP" = 3', "given twice"),
    ],
)
@virtual
async def test_a_wrong_file_is_refused_with_its_cause(old, new, message, tmp_path):
    (path := tmp_path / "wrong.toml").write_text(TEXT.replace(old, new), "utf-8")
    async with connected("x34") as (device, _, line):
        with pytest.raises(ConfigError, match=message):
            await device.restore(path)
    assert line.requests == []


def test_a_save_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "oven.toml").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ConfigError, match="No space left"):
        SMALL.save(path)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


def test_a_save_keeps_a_link_and_the_permissions(tmp_path):
    (real := tmp_path / "real.toml").write_text("old")
    real.chmod(0o600)
    (link := tmp_path / "link.toml").symlink_to(real)
    SMALL.save(link)
    assert link.is_symlink()
    assert (load_backup(real), stat.S_IMODE(real.stat().st_mode)) == (SMALL, 0o600)


def test_only_a_plain_file_is_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ConfigError, match="not a plain file"):
        SMALL.save(pipe)


METER = """
name = "meter"
point = [
  { name = "ratio", address = 0, type = "float32", access = "rw", stored = true },
  { name = "label", address = 2, type = "text", registers = 4, access = "rw", stored = true },
  { name = "pulses", address = 6, type = "uint32", access = "rw", stored = true },
  { name = "enabled", address = 0, table = "coil", access = "rw", stored = true },
]
"""


@virtual
async def test_a_users_profile_is_backed_up_and_restored_too(tmp_path):
    (profile := tmp_path / "meter.toml").write_text(METER)
    meter = Controller(1, profile)
    values = {"ratio": 230.1, "label": 'a"\\é', "pulses": 70000, "enabled": True}
    async with rtubus.open_bus(Line([meter])) as bus:
        device = bus.device(1, profile)
        set_all(meter, **values)
        (await device.backup()).save(path := tmp_path / "backup.toml")
        set_all(meter, ratio=1, label="x", pulses=1, enabled=False)
        assert Difference(point="ratio", device=1.0, backup=230.1) in await device.diff(path)
        report = await device.restore(path)
    assert {name: meter.get(name) for name in values} == values
    assert "was not checked" in str(report)
