import re
from pathlib import Path

import pytest

from rtubus.errors import ConfigError
from rtubus.files import FileTable
from rtubus.profiles import Table, load_profile, schema

DOC = Path(__file__).parents[2] / "docs" / "profiles.md"
FROZEN = Path(__file__).parent / "format1.toml"


@pytest.fixture(params=["the example in the docs", "the frozen format 1 sample"])
def meter(request, profile_from):
    if "frozen" in request.param:
        return load_profile(str(FROZEN))
    return profile_from(re.search(r"```toml\n(.*?)```", DOC.read_text("utf-8"), re.DOTALL)[1])


def test_the_meter_means_what_it_says(meter):
    assert (meter.name, meter.max_read, meter.write_function) == ("meter", 40, 16)
    assert meter.point("power").decode([0xFFFB, 0xFFFF])[0] == -0.5
    assert meter.point("power").decode([0xFFFF, 0x7FFF])[1] == "overflow"
    assert meter.point("energy").decode([0x86A1, 1, 0, 0])[0] == 100.001
    assert meter.point("alarms.phase_lost").decode([8])[0] is True
    assert meter.point("L3.current").addresses == (10,)
    assert meter.point("L1.voltage").decode([0x199A, 0x4366])[0] == 230.1
    assert meter.point("tag").encode("Oven") == (0x4F76, 0x656E, 0, 0)
    assert meter.point("wiring").encode("3p3w") == (1,)
    assert meter.point("current_limit").describe_range() == "0.5 to 80.0 A, off"
    assert meter.at(Table.COIL, 0).encode("on") == (1,)
    assert meter.at(Table.DISCRETE, 0).table.read_function == 2
    assert meter.readable(Table.INPUT) == {*range(12), *range(0x20, 0x27)}


def test_the_docs_name_every_key():
    words = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", DOC.read_text("utf-8")))))
    tables = [t for t in vars(schema).values() if isinstance(t, type) and issubclass(t, FileTable)]
    assert {key for table in tables for key in table.keys()} <= words  # noqa: SIM118


def test_a_name_and_an_address_are_enough(profile_from):
    profile = profile_from('[[point]]\nname = "t"\naddress = 3')
    assert (profile.name, profile.default_poll, profile.window) == ("device", ("t",), None)
    assert not profile.point("t").writable


def test_names_that_differ_only_in_case_must_be_written_exactly(profile_from):
    profile = profile_from('point = [{name="ab", address=0}, {name="AB", address=1}]')
    assert profile.point("AB").addresses == (1,)
    with pytest.raises(ConfigError, match="could mean 'ab' or 'AB'"):
        profile.point("Ab")


@pytest.mark.parametrize(("order", "address"), [("big", 4), ("little", 5)])
def test_a_bit_of_a_wide_field_is_read_from_its_own_register(profile_from, order, address):
    keys = f'type="uint32", word_order="{order}", bits={{17="hot"}}, access="rw"'
    bit = profile_from(f'point = [{{name="f", address=4, {keys}}}]').point("f.hot")
    assert (bit.addresses, bit.bit, bit.writable) == ((address,), 1, False)


def test_a_command_may_share_its_address_with_a_status(profile_from):
    profile = profile_from(
        'point = [{name="wipe", address=0, access="w", dangerous=true}, {name="state", address=0}]'
    )
    assert profile.at(Table.HOLDING, 0).dangerous


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('type="float"', "did you mean 'float"),
        ('table="input", access="rw"', "input table cannot be written"),
        ('table="coil", type="int16"', "is a bool"),
        ('type="text"', "text needs `registers`"),
        ('type="float32", bits=["a"]', "cannot have `bits`"),
        ("decimals=1, scale=2", "not both"),
        ("decimals=12", "from 0 to 9"),
        ("decimals=true", "not true or false"),
        ("scale=0", "above zero"),
        ("scale=nan", "finite"),
        ("range=[5, 1]", "lower end comes first"),
        ("range=[0, 40000]", "does not fit int16"),
        ("range=[0.21, 0.25], decimals=1", "no whole step of 0.1"),
        ('range=[0, 1], decimals="other"', "give `raw_range`"),
        ('decimals="othr"', "no point 'othr'; did you mean 'other'"),
        ('at_most="x"', "must be another point"),
        ('at_most="other", decimals=1', "same scale"),
        ('faults={-32769="error"}', "-32769 does not fit int16"),
        ('enum=["a", "a"]', "given twice"),
        ('enum=["1", "2"]', "mistaken for the code 1"),
        ('bits={16="a"}', "no bit 16"),
        ('bits=["a"], type="int16"', "unsigned"),
        ('like="temp"', "no template 'temp'"),
        ('selector="other"', "go together"),
        ("command=true, stored=true", "command cannot be stored"),
        ('type="int32"', r"1 \(0x1\) already belongs to other at .*:2"),
        ('type="int64"', "more than max_read"),
        ('access="rw"', "needs function 16"),
        ('other_names="other"', "already used"),
    ],
)
def test_a_mistake_in_a_point_is_reported_on_its_line(profile_from, keys, message):
    with pytest.raises(ConfigError) as caught:
        profile_from(
            f'point = [\n{{name="other", address=1}},\n{{name="x", address=0, {keys}}},\n]\n'
            "max_read = 2\nfunctions = [1, 3, 4]"
        )
    [problem] = caught.value.problems
    assert re.search(rf"device\.toml:3: point\.\w+.*{message}", problem)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"no \[\[point\]\]"),
        ('[point]\nname="x"\naddress=0', r"\[\[double brackets\]\]"),
        ('point=[{name="x", address=400001}]', "from 0 to 65535"),
        ('point=[{name="x", address=65535, type="int32"}]', "past the last address"),
        ('default_poll=["y"]\npoint=[{name="x", address=0}]', "default_poll: there is no point"),
        ('include="gone.toml"', r"device\.toml:1: include: .*gone\.toml: there is no such file"),
        ('include="device.toml"', "unknown key"),
        ('[[group]]\npoint=[{name="x{n}", address=0}]', r"defines \{n\}"),
        (
            '[[group]]\nrepeat={index="n", count=2, step=1}\npoint=[{name="x", address=0}]',
            "put the index in it",
        ),
        (
            '[[group]]\nrepeat=[{index="n", count=9999, step=1}, {index="m", count=9999, step=1}]',
            "20000 points at most",
        ),
    ],
)
def test_a_mistake_in_the_whole_is_named(profile_from, text, message):
    with pytest.raises(ConfigError, match=message):
        profile_from(text)


def test_mistakes_of_every_kind_come_in_one_report_without_false_ones(profile_from, tmp_path):
    (tmp_path / "part.toml").write_text('\n\n[[point]]\nname="p"\naddress=9\ndecimals=99')
    with pytest.raises(ConfigError) as caught:
        profile_from(
            'include = "part.toml"\nmax_raed = 4\npoint = [\n'
            '{name="dP", address=0, unti="x"},\n'
            '{name="t", address=1, decimals="dP"},\n'
            '{name="u", address=1},\n]'
        )
    places = [re.search(r"\w+\.toml:\d+", problem)[0] for problem in caught.value.problems]
    assert places == ["device.toml:2", "device.toml:4", "device.toml:6", "part.toml:6"]
