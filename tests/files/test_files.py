import codecs
import os
from typing import Annotated, Literal

import pytest

from rtubus.errors import ConfigError
from rtubus.files import Duration, FileTable, not_empty, parse_duration, read_document
from rtubus.files.lines import key_lines


class Probe(FileTable):
    name: str
    unit: int | list[int] = 1
    priority: Literal["high", "low"] = "low"
    poll_every: Duration = 1.0


class Site(FileTable):
    title: str = ""
    probe: Annotated[list[Probe], not_empty]


TEXT = '# Kühlraum\n[[probe]]\nname = "5 °C"\npriority = "high"\npoll_every = "500ms"\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.toml"


def read(path, data=None):
    if data is not None:
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
    document = read_document(path, "site file")
    site = document.validate(Site)
    document.finish()
    return site


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(TEXT.encode(f"utf-{size}-{order}") for size in (16, 32) for order in ("le", "be")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("Kühlraum", "Склад").encode("cp1251"),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")),
        TEXT + "\x1a",
        "Format = 1\n" + TEXT,
        'format = "1"\n' + TEXT,
        TEXT.replace("probe", "PROBE").replace("high", "High").replace("poll_every", "Poll-Every"),
    ],
    ids=lambda data: repr(data[:12]),
)
def test_files_as_people_save_them_mean_the_same(path, data):
    [probe] = read(path, data).probe
    assert (probe.name, probe.priority, probe.poll_every) == ("5 °C", "high", 0.5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('[[probe]]\nname = "Kühl"'.encode("cp1252"), r":2: probe.name: .*code page.*UTF-8"),
        ('title = "ソロ"'.encode("cp932"), ":1: .*code page.*UTF-8"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"PK\x03\x04\x14\x00\x00\x00", "not a text file"),
        pytest.param(b"#" * 1_000_001, "too large", id="large"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("a" + ".a" * 50 + " = 1", "nested too deeply", id="dotted"),
        ("format = 2\nnew = 1", r":1: format: .*format 2.*upgrade rtubus$"),
        ('format = "one"', "whole number"),
        ("\ntitle = “a”", ":2: .*straight quotes"),
        ('title = "C:\\plant"', "single quotes"),
        ("title = cold room", "needs quotes"),
        ("title = 1,5", "no comma"),
        ("title = True", "lower case"),
        ('title = "a"\ntitle = "b"', ":2: .*given twice"),
        ('title = "a"\nTitle = "b"\n' + TEXT, ":2: Title: .*given twice"),
        ("", "probe: this key is missing"),
        (TEXT + "unit = true", ":6: probe.unit: must be a number"),
        (TEXT + "unit = [1, true]", ":6: probe.unit: must be a number"),
        (TEXT + 'unit = [1,\n"x"]', r":7: probe.unit: must be a whole number, not 'x'$"),
        (TEXT + "unit = 1.5", "must be a whole number or a list, not 1.5"),
        (TEXT + "where = []", "unknown key"),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_cause(path, data, message):
    with pytest.raises(ConfigError, match=message):
        read(path, data)


def test_what_is_not_a_readable_file_is_refused(path):
    with pytest.raises(ConfigError, match="no such site file"):
        read(path)
    with pytest.raises(ConfigError, match="a directory"):
        read(path.parent)
    path.symlink_to(path)
    with pytest.raises(ConfigError, match="cannot read the site file"):
        read(path)


def test_a_port_given_as_a_file_is_refused_without_being_read():
    ends = os.openpty()
    try:
        with pytest.raises(ConfigError, match="a port or a device"):
            read_document(os.ttyname(ends[1]), "site file")
    finally:
        for end in ends:
            os.close(end)


def test_the_callers_problems_join_the_models_in_one_report(path):
    path.write_text(
        'titel = "x"\n[[probe]]\nname = "a"\npriority = "hihg"\npoll_every = "soon"\n'
        '[[Probe2]]\n[[probe]]\nname = "b"\nUNIT = 300\n'
    )
    document = read_document(path, "site file")
    [sound] = document.validate(Site).probe
    document.problem((*sound.where, "unit"), "too high")
    with pytest.raises(ConfigError) as caught:
        document.finish()
    assert [problem.removeprefix(f"{path}:") for problem in caught.value.problems] == [
        "1: titel: unknown key; did you mean 'title'?",
        "4: probe.priority: must be 'high' or 'low', not 'hihg'; did you mean 'high'?",
        "5: probe.poll_every: 'soon' is not a duration: "
        'write one such as "500ms", "1.5s" or "2m"',
        "6: Probe2: unknown key; did you mean 'probe'?",
        "9: probe.unit: too high",
    ]


def test_keys_are_located_past_strings_comments_and_nesting():
    lines = key_lines(
        'a = """\n[[b]] \\""" #\n"""\n'
        "[[b]] # c = 1\n[[b.c]]\n[[b]]\n[[b.c]]\n[[b.c]]\n"
        "'d.e' . f = 1979-05-27 07:32:00.5\n"
        'g = [ # ]\n  1.5,\n  { h = "}", i = [\n2] },\n]\nj = 1'
    )
    table = ("b", 1, "c", 1)
    assert lines["b", 0] == 4
    assert lines[table] == 8
    assert lines[(*table, "d.e", "f")] == 9
    assert lines[(*table, "g", 1, "i", 0)] == 13
    assert lines[(*table, "j")] == 15


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("500ms", 0.5),
        ("1.5 S", 1.5),
        ("2m", 120),
        ("1h30min", 5400),
        (3, 3),
        ("0.25", 0.25),
        (0, 0),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "s", "-1s", -1, "1,5s", "1m30", "nan", "inf", True, None])
def test_what_is_not_a_duration_is_refused(text):
    with pytest.raises(ConfigError, match="not a duration"):
        parse_duration(text)
