import re
from importlib import resources
from pathlib import Path

import pytest

from rtubus.errors import ConfigError
from rtubus.profiles import BUILT_IN, Table, load_profile
from rtubus.profiles.digest import digest

every_family = pytest.mark.parametrize("family", BUILT_IN)


@every_family
def test_a_built_in_passes_every_check_that_a_users_file_must(family):
    path = resources.files("rtubus.profiles") / "data" / f"{family}.toml"
    assert digest(load_profile(path)) == digest(load_profile(family))


@every_family
def test_the_common_names_work(family):
    profile = load_profile(family)
    assert profile.point("setpoint").writable
    assert profile.point("pv").faults
    assert profile.point("alarms").bits
    assert profile.point("status").readable
    assert ("power" in profile) == ("active_setpoint" in profile) == (family != "x34")
    assert all(profile.point(name).readable for name in profile.default_poll)


@every_family
def test_every_name_is_found_in_any_case_and_without_its_dots(family):
    profile = load_profile(family)
    for point in profile.points.values():
        assert point.description and "{" not in point.description
        for name in (point.name, *point.other_names):
            assert profile.point(name.upper().replace(".", " ")) is point


def test_an_unknown_name_suggests_near_ones():
    with pytest.raises(ConfigError, match="km5 has no point 'setpiont'; did you mean 'setpoint'"):
        load_profile("km5").point("setpiont")
    with pytest.raises(ConfigError, match="did you mean 'km5'"):
        load_profile("kn5")


def test_a_built_in_is_shared_whatever_the_letter_case():
    assert load_profile("KM5") is load_profile("km5")


@pytest.mark.parametrize(
    ("family", "addresses"),
    [
        ("km5", {19, 0x2861, 0x2862, 0x2863}),
        ("k", {19, 0x287A, 0x287B, 0x287C, 0x2FA, 0x2FB, 0x2FC}),
        ("km1e", {19, 0x2838, 0x2839, 0x2B8, 0x2B9}),
        ("kx6", {19, 0x2852, 0x2853, 0x2854, 0x2D2, 0x2D3, 0x2D4}),
        ("x34", {0x285D, 0x28D}),
    ],
)
def test_dangerous_registers_are_found_at_every_alias(family, addresses):
    profile = load_profile(family)
    found = {a for a in range(0x3000) if (p := profile.at(Table.HOLDING, a)) and p.dangerous}
    assert found == addresses


@pytest.mark.parametrize("family", ["km5", "k", "km1e", "kx6"])
def test_dp_is_read_beside_the_measurement_and_written_as_a_parameter(family):
    profile = load_profile(family)
    dp = profile.point(profile.point("pv").scaled_by)
    assert {2, 0x201} <= set(dp.addresses)
    assert dp.write_address > 0x2800
    assert not {2, 0x201} & set(dp.write_addresses)
    assert profile.point("setpoint").requires == ("dP", "SPLL", "SPHL")
    assert profile.restore_first.index("SEnS") < profile.restore_first.index("dP")


@every_family
def test_a_backup_holds_whatever_its_values_depend_on(family):
    profile = load_profile(family)
    for point in profile.points.values():
        for other in map(profile.point, point.requires if point.stored else ()):
            assert other.stored or not other.writable
        if point.stored and point.selector and profile.point(point.selector).stored:
            assert point.selector in profile.restore_first


def test_reads_may_cross_reserved_registers_but_not_holes():
    readable = load_profile("kx6").readable(Table.HOLDING)
    assert 33 in readable and load_profile("kx6").at(Table.HOLDING, 33) is None
    assert 0x207 not in readable


def test_the_x34_commits_parameters_and_events_only():
    x34 = load_profile("x34")
    assert (x34.busy_codes, x34.unavailable_codes) == ({6}, frozenset())
    assert 0x2800 in x34.absent_when_busy and 0x200 not in x34.absent_when_busy
    assert x34.at(Table.HOLDING, x34.commit_address).command
    assert x34.commit_address not in x34.readable(Table.HOLDING)
    assert all(x34.needs_commit(p.write_address) for p in x34.points.values() if p.stored)
    assert not any(x34.needs_commit(x34.point(n).write_address) for n in ("turbo", "clock.hour"))
    assert not any(p.stored for p in x34.points.values() if p.name.startswith(("c.", "clock.")))


@pytest.mark.parametrize(
    ("family", "name", "address"),
    [
        ("km5", "program4.events6", 0x290E),
        ("km5", "program2.start", 0x28A4),
        ("k", "program1.soak4", 0x286D),
        ("k", "timer.time2", 0x2856),
        ("x34", "event14.type", 0x2C37),
        ("x34", "haccp10.peak", 0x2E59),
    ],
)
def test_repeated_parts_have_regular_names(family, name, address):
    profile = load_profile(family)
    assert profile.at(Table.HOLDING, address) is profile.point(name)


@every_family
def test_the_docs_count_the_points_that_there_are(family):
    text = (Path(__file__).parents[2] / "docs" / "devices.md").read_text(encoding="utf-8")
    counts = re.search(rf"^\| `{family}` \|.* (\d+) \| (\d+) \|$", text, re.MULTILINE).groups()
    whole = [point for point in load_profile(family).points.values() if point.bit is None]
    assert tuple(map(int, counts)) == (len(whole), sum(point.stored for point in whole))
