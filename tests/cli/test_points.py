import json

import pytest

from rtubus.profiles import BUILT_IN, load_profile
from tests.support.cli import invoke
from tests.support.plants import METER


def listed(*arguments):
    lines = invoke("points", *arguments, "--format", "jsonl").stdout.splitlines()
    return {row["name"]: row for row in map(json.loads, lines)}


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_point_has_one_line(name):
    lines = invoke("points", name).stdout.splitlines()[1:]
    assert [line.split("  ")[0] for line in lines] == list(load_profile(name).points)


def test_a_search_looks_at_names_descriptions_and_addresses():
    assert "S.LS" in listed("x34", "sls")
    assert list(listed("x34", "lowest", "setpoint")) == ["S.LS"]
    row = listed("x34", "0x2802")["SP"]
    assert (row["address"], row["access"], row["other_names"]) == (0x2802, "rw", "setpoint")


def test_a_search_that_finds_nothing_suggests_a_name():
    result = invoke("points", "km5", "setpiont")
    assert result.stdout == ""
    assert "did you mean 'setpoint'" in result.stderr


def test_a_users_profile_is_listed_and_an_unknown_one_is_exit_2(tmp_path):
    (tmp_path / "meter.toml").write_text(METER)
    assert listed(tmp_path / "meter.toml")["relay"]["table"] == "coil"
    assert "did you mean 'kx6' or 'km5'" in invoke("points", "km6", code=2).stderr


def test_fields_and_special_ways_of_access_are_shown(tmp_path):
    (path := tmp_path / "drive.toml").write_text(
        'point = [{name="trips", address=5, field=[8, 15], clears_on_read=true, alarm=true}]'
    )
    assert "0x0005.8-15  r clears_on_read alarm" in invoke("points", path).stdout
    assert [listed(path)["trips"][key] for key in ("type", "field")] == ["uint16", "8-15"]
