"""One-off commands work while a service has the ports, with the same words."""

import getpass
import logging
import os
from datetime import datetime, timedelta

import pytest

from rtubus import load_backup
from tests.support.cli import invoke
from tests.support.lines import writes
from tests.support.plants import METER
from tests.support.service import eventually
from tests.support.sites import rows, served, small_site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with small_site(tmp_path_factory.mktemp("site")) as site, served(site.plant) as statistics:
        site.statistics = statistics
        yield site


def test_a_read_is_fresh_and_finds_the_service_by_plant_port_or_link(site, tmp_path):
    (link := tmp_path / "by-id").symlink_to(port := site.ports["ovens"])
    targets = [(site.plant, "oven2"), (port, 2, "-p", "km5"), (link, 2, "-p", "km5")]
    for value, target in enumerate(targets, 100):
        site.sims["oven2"].set("pv", value)
        (row,) = rows("read", *target, "pv")
        assert (row["device"], row["value"], row["quality"]) == ("oven2", value, "good")
        assert rows("read", *target, 1) == [{"address": 1, "value": value * 10}]


def test_a_write_is_logged_with_its_user_and_gets_its_checksum(site, caplog):
    room, before = site.sims["room1"], site.sims["room1"].checksums_written
    with caplog.at_level(logging.INFO, "rtubus.writes"):
        invoke("write", site.plant, "room1", "setpoint", "-18.5", "--verify")
    assert (room.get("setpoint"), room.checksums_written) == (-18.5, before + 1)
    (line,) = [each.getMessage() for each in caplog.records if each.name == "rtubus.writes"]
    assert line == (
        f"control {getpass.getuser()} (process {os.getpid()}): room1 'setpoint' = '-18.5': written"
    )


def test_a_dangerous_point_needs_force_even_by_address_without_a_profile(site):
    line, address = site.lines["ovens"], site.sims["oven1"].profile.point("Add").write_address
    before = writes(line)
    for words in [(site.plant, "oven1", "Add"), (site.ports["ovens"], 1, address)]:
        assert "needs force" in invoke("write", *words, 1, code=2).stderr
    assert writes(line) == before
    invoke("write", site.plant, "oven1", "Add", 1, "--force")
    assert writes(line)[len(before) :] == [(1, 6, address, (1,))]


def test_a_broadcast_reaches_every_oven(site):
    invoke("write", site.plant, "ovens:0", "setpoint", 77)
    assert [row["value"] for row in rows("read", site.plant, "oven*", "setpoint")] == [77, 77]


def test_backup_diff_and_restore(site, tmp_path):
    oven, path = site.sims["oven1"], tmp_path / "oven1.toml"
    oven.set("ti", 123)
    invoke("backup", site.plant, "oven1", path)
    assert (load_backup(path).device, load_backup(path).parameters["ti"]) == ("oven1", 123)
    oven.set("ti", 5)
    assert rows("diff", site.plant, "oven1", path) == [{"point": "ti", "device": 5, "backup": 123}]
    invoke("restore", site.plant, "oven1", path)
    assert oven.get("ti") == 123


def test_programs_clock_events_and_haccp(site, tmp_path):
    (path := tmp_path / "firing.toml").write_text(
        'time_unit = "hh.mm"\nstart = "u.diG"\nsegment = [{ setpoint = 120, soak = "01:30" }]'
    )
    invoke("program", site.plant, "oven2", "write", path, "--number", 2)
    assert rows("program", site.plant, "oven2", "run", "--number", 2)[0]["status"] == "run"
    invoke("program", site.plant, "oven2", "reset")
    room = site.sims["room2"]
    invoke("clock", site.plant, "room2", "set", "2031-05-06 07:08")
    assert room.clock.year == 2031
    assert (
        rows("events", site.plant, "room2", "set", 3, "weekend", "6:05", "eco")[0]["time"]
        == "06:05"
    )
    room.add_haccp("L1", datetime(2026, 3, 2, 8, 15), timedelta(minutes=90), -25.5)
    assert rows("haccp", site.plant, "room2")[0]["peak"] == -25.5
    assert not room.checksum_owed


def test_scan_and_identify_find_a_new_unit_and_leave_no_trace(site):
    port = site.ports["ovens"]
    found = rows("scan", port, "--units", "2,8,9", "--patience", "300ms", "--timeout", "300ms")
    assert [(row["unit"], row["baud"], row["profile"]) for row in found] == [
        (2, 38400, "km5"),
        (9, 38400, "km5"),
    ]
    assert rows("identify", port, 9)[0]["certainty"] == "certain"
    assert "only that rate" in invoke("scan", port, "--bauds", "all", code=2).stderr
    assert list(site.statistics()["ovens"].units) == [1, 2]


def test_a_unit_that_the_plant_lacks_takes_any_profile_for_one_command(site, tmp_path):
    (meter := tmp_path / "meter.toml").write_text(METER)
    site.sims["spare"].set("pv", 42.5)
    assert rows("read", site.plant, "ovens:9", "-p", "km5", "pv")[0]["value"] == 42.5
    assert rows("read", site.plant, "ovens:9", "-p", meter, "offset")[0]["value"] == 425


def test_an_x34_that_the_plant_lacks_gets_its_checksum_before_it_is_forgotten(tmp_path):
    with small_site(tmp_path) as site:
        rooms = 'units = "1-2"\nprofile = "x34"'
        site.plant.write_text(site.plant.read_text().replace(rooms, rooms.replace("-2", "")))
        with served(site.plant) as statistics:
            invoke("write", site.plant, "cold:2", "-p", "x34", "setpoint", 3)
            eventually(lambda: list(statistics()["cold"].units) == [1])
            assert site.sims["room2"].checksums_written == 1


def test_errors_keep_their_words_and_their_exit_codes(site):
    assert "illegal address" in invoke("read", site.plant, "oven1", "0x7000", code=1).stderr
    site.sims["oven1"].set("SPHL", 300)  # a limit that only the service reads
    assert "300" in invoke("write", site.plant, "oven1", "setpoint", 301, code=2).stderr


def test_what_the_service_has_otherwise_is_refused_or_remarked(site):
    port = site.ports["ovens"]
    assert "at 38400" in invoke("read", port, 1, 1, "--baud", 9600, code=2).stderr
    assert "has oven1 at unit 1 as km5" in invoke("read", port, 1, "-p", "k", code=2).stderr
    assert "in place of --retries" in invoke("read", port, 1, 1, "--retries", 0).stderr


@pytest.mark.parametrize("command", ["bench", "sniff"])
def test_measuring_says_why_it_needs_the_port(site, command):
    error = invoke(command, site.ports["ovens"], "--for", "1s", code=1).stderr
    assert "a running `rtubus serve` has" in error


def test_poll_says_that_it_would_be_a_second_master(site):
    assert "a second master" in invoke("poll", site.plant, code=1).stderr


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_read_only_service_refuses_every_write(tmp_path, backend):
    (saved := tmp_path / "saved.toml").write_text(
        'format = 1\nprofile = "km5"\n[parameters]\nti = 7\n'
    )
    with small_site(tmp_path) as site, served(site.plant, allow_writes=False, backend=backend):
        for command, *words in [
            ("write", "oven1", "ti", 7),
            ("write", "oven1", "0x2802", 7),
            ("write", "all", "setpoint", 7, "--yes"),
            ("restore", "oven1", saved),
            ("program", "oven1", "reset"),
            ("clock", "room1", "set"),
            ("events", "room1", "off", 1),
        ]:
            assert "--allow-writes" in invoke(command, site.plant, *words, code=1).stderr
        assert rows("read", site.plant, "oven1", "ti")[0]["value"] != 7
    assert [writes(line) for line in site.lines.values()] == [[], []]
