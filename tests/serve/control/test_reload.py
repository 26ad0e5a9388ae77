"""`rtubus reload`, and commands while the files are ahead of the service."""

import signal

import pytest

from rtubus.sim import Controller, Line
from tests.support.cli import invoke, started
from tests.support.plants import METER, bus, device
from tests.support.sites import PATIENT, rows, served, small_site


@pytest.fixture
def site(tmp_path):
    with small_site(tmp_path) as site:
        yield site


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


def test_a_new_device_and_a_new_bus_are_served_at_once(site):
    port = site.host.pty(Line([Controller(5, "km5")], baud=38400)).name
    with served(site.plant) as statistics:
        edit(site.plant, '"1-2"', '"1-2,9"')
        edit(site.plant, "[[bus]]", bus(device(5), name="new", port=port, more=PATIENT) + "[[bus]]")
        printed = invoke("reload", site.plant).stdout
        assert "oven9" in printed and "oven5" in printed
        assert rows("read", port, 5, "-p", "km5", "pv")[0]["device"] == "oven5"
        assert statistics()["ovens"].units[9].name == "oven9"
        assert invoke("reload", site.plant).stdout == "Nothing changed.\n"


def test_a_file_with_mistakes_changes_nothing_and_they_are_printed(site):
    with served(site.plant) as statistics:
        edit(site.plant, '"1-2"', '"1,9"')
        edit(site.plant, '"x34"', '"x43"')
        assert f"{site.plant}:" in invoke("reload", site.plant, code=2).stderr
        assert list(statistics()["ovens"].units) == [1, 2]


def test_an_edited_profile_is_not_used_by_one_end_alone(site):
    meter = device(9, profile="meter.toml", name="meter")
    edit(site.plant, "[[bus.device]]", f"[[bus.device]]\n{meter}\n[[bus.device]]")
    site.sims["spare"].set("pv", 42.5)
    with served(site.plant):
        site.plant.with_name("meter.toml").write_text(METER.replace("= 1, a", "= 1, scale = 2, a"))
        assert "rtubus reload" in invoke("read", site.plant, "meter", "offset", code=2).stderr
        invoke("reload", site.plant)
        assert rows("read", site.plant, "meter", "offset")[0]["value"] == 850


def test_a_link_that_is_pointed_at_a_new_file_is_followed(site):
    link, new = site.plant.with_name("current.toml"), site.plant.with_name("new.toml")
    link.symlink_to(site.plant)
    new.write_text(site.plant.read_text().replace('"1-2"', '"1,9"', 1))
    with served(link) as statistics:
        link.unlink()
        link.symlink_to(new)
        invoke("reload", link)
        assert list(statistics()["ovens"].units) == [1, 9]


def test_without_a_service_it_says_so(site):
    assert "no service on this machine" in invoke("reload", site.plant, code=1).stderr


def test_sighup_stops_the_service_and_the_log_says_why(site):
    with started("serve", site.plant, "--http", 0, "--quiet") as process:
        process.stdout.readline()
        assert rows("read", site.plant, "room1", "pv")[0]["quality"] == "good"
        process.send_signal(signal.SIGHUP)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 0
    date, _, text = errors.split(" ", 2)
    assert len(date.split("-")) == 3
    assert text.startswith("stopping on SIGHUP")
