import csv
import io
import os
import subprocess
import sys

import pytest

from rtubus.cli import MODULES
from rtubus.cli.output import csv_text, span, table_text
from tests.support.cli import invoke, started
from tests.support.plants import bus, device, save


@pytest.mark.parametrize("name", MODULES)
def test_every_listed_command_has_help(name):
    assert f" {name} [OPTIONS]" in invoke(name, "--help").stdout


def test_help_imports_no_command():
    code = (
        "import sys; from rtubus.cli import main; main(['-h'], standalone_mode=False);"
        "print([m for m in sys.modules if m.startswith(('rtubus.cli.', 'pydantic', 'rich'))])"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.endswith("\n['rtubus.cli.streams']\n")


def test_an_unknown_command_gets_a_suggestion():
    assert "did you mean 'poll'" in invoke("pol", code=2).stderr


@pytest.mark.parametrize("command", ["poll", "plan", "simulate"])
def test_a_wrong_plant_file_is_exit_2_with_every_mistake(tmp_path, command):
    path = save(tmp_path, bus(device(1, ("pvv", 1)), more="bauds = 1"))
    result = invoke(command, path, code=2)
    assert result.stdout == ""
    assert [line.startswith(f"error: {path}:") for line in result.stderr.splitlines()] == [True] * 2


def test_a_full_disk_is_exit_1_with_the_cause():
    with open("/dev/full", "w") as full, started("points", "km5", stdout=full) as process:
        assert process.stderr.read() == "error: cannot go on: No space left on device\n"
        assert process.wait() == 1


def test_a_closed_stdout_is_no_error():
    with started("points", "km5", preexec_fn=lambda: os.close(1)) as process:
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_csv_keeps_text_from_being_a_formula_and_numbers_as_numbers():
    row = ["=1+1", "+a", "-b", "@c", " =d", "\t=e", 'a,"b', -18.5, -3, None, True]
    assert next(csv.reader(io.StringIO(csv_text([row])))) == [
        *("'=1+1", "'+a", "'-b", "'@c", "' =d", "'\\t=e", 'a,"b', "-18.5", "-3", "", "true")
    ]


def test_a_table_aligns_wide_characters_and_escapes_control_codes():
    text = table_text(("a", "b"), [("炉", None), ("[b]", "\x1b[2J")])
    assert text == "a    b\n炉   -\n[b]  \\x1b[2J\n"


def test_times_are_shown_in_the_nearest_unit():
    times = (0.00175, 0.9999, 1.5, 3600, None)
    assert list(map(span, times)) == ["1.75 ms", "1 s", "1.5 s", "3600 s", "-"]
