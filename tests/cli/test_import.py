import re
from pathlib import Path

from rtubus.profiles import load_profile
from rtubus.sim import Controller, Line
from tests.support.cli import invoke

METER = Path(__file__).parents[1] / "profiles" / "importing" / "samples" / "meter.csv"


def test_it_writes_a_profile_and_says_what_it_assumed_and_left_out(tmp_path):
    output = tmp_path / "meter.toml"
    told = invoke("import", METER, "--output", output, "--addresses", "reference").stderr
    assert "assumed: The word order is big" in told and "left out: line 11: Clock" in told
    assert "6 points, 1 of them writable" in told
    assert load_profile(output).point("power").addresses == (1,)


def test_nothing_is_written_while_an_option_is_missing(tmp_path):
    assert "--addresses" in invoke("import", METER, "--output", tmp_path / "x.toml", code=2).stderr
    assert not list(tmp_path.iterdir())


def test_an_edited_profile_and_the_list_itself_are_not_overwritten(tmp_path):
    (source := tmp_path / "list.csv").write_text("Address,Name\n0,a")
    (output := tmp_path / "meter.toml").write_text("# edited")
    assert "--force" in invoke("import", source, "-o", output, code=2).stderr
    assert "the list itself" in invoke("import", source, "-o", source, "--force", code=2).stderr
    assert (source.read_text(), output.read_text()) == ("Address,Name\n0,a", "# edited")
    invoke("import", source, "-o", output, "--force")
    assert "a" in load_profile(output)


def test_a_workbook_and_an_unknown_code_page_are_explained(tmp_path):
    (book := tmp_path / "map.xlsx").write_bytes(b"PK\x03\x04\x14\x00\x00\x00")
    output = tmp_path / "x.toml"
    assert "as CSV" in invoke("import", book, "-o", output, code=2).stderr
    assert "cp1250" in invoke("import", METER, "-o", output, "--encoding", "hex", code=2).stderr


def test_the_docs_import_a_list_and_read_its_first_value(tmp_path, monkeypatch, host):
    text = (Path(__file__).parents[2] / "docs" / "profiles.md").read_text(encoding="utf-8")
    table, commands = (re.search(f"```{kind}\n(.*?)```", text, re.S)[1] for kind in ("csv", "sh"))
    importing, reading = commands.splitlines()
    monkeypatch.chdir(tmp_path)
    Path("meter.csv").write_text(table)
    invoke(*importing.split()[1:])
    meter = Controller(9, "meter.toml")
    meter.set("voltage_l1", 230.1)
    port = host.pty(Line([meter], baud=9600)).name
    assert "230.1" in invoke(*reading.replace("/dev/ttyUSB0", port).split()[1:]).stdout
