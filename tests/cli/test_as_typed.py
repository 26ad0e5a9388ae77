"""Values as people type them from a manual, and what is shown to them in return."""

import pytest

from rtubus.sim import Controller, Host, Line
from tests.support.cli import invoke

BAUD = 460800


@pytest.fixture(scope="module")
def on_line():
    """Gives a function that runs a command on the controller of a profile, and the controllers."""
    profiles = ("x34", "km5", "km1e", "k")
    sims = {name: Controller(unit, name, process=False) for unit, name in enumerate(profiles, 1)}
    with Host() as host:
        port = host.pty(Line(sims.values(), baud=BAUD)).name

        def run(command, profile, *words, code=0):
            line = ("--profile", profile, "--baud", BAUD, "--timeout", 2)
            return invoke(command, port, sims[profile].unit, *line, *words, code=code)

        yield run, sims


@pytest.mark.parametrize(
    ("words", "point", "value"),
    [
        (["o.01", "-t"], "o.01", "-t"),
        (["o.01", "-n", "--verify"], "o.01", "-n"),
        (["o.01=-L"], "o.01", "-L"),
        (["o.01", "\u2212t", "-q"], "o.01", "-t"),
        (["setpoint", "\u221218.5"], "setpoint", -18.5),
        (["setpoint", "-.5"], "setpoint", -0.5),
    ],
)
def test_a_value_may_start_with_any_dash(on_line, words, point, value):
    run, sims = on_line
    run("write", "x34", *words)
    assert sims["x34"].get(point) == value


def test_a_register_takes_a_typeset_minus(on_line):
    run, sims = on_line
    run("write", "km5", sims["km5"].profile.point("SPLL").write_address, "\u2212185")
    assert sims["km5"].get("SPLL") == -18.5


def test_a_time_given_as_a_number_is_remarked_on(on_line):
    run, _ = on_line
    assert "1.5 is taken as 01:50" in run("write", "km5", "P1.t1", "1.5").stderr
    assert "90 is taken as 90:00" in run("timer", "k", "set", "--time1", 90).stderr
    assert run("write", "km5", "P1.t1", "01:30").stderr == ""


def test_the_default_read_of_an_x34_shows_a_door_alarm(on_line):
    run, sims = on_line
    bit, name = next(iter(sims["x34"].profile.point("alarms2").bits.items()))
    sims["x34"].set("alarms2", 1 << bit)
    assert ["alarms2", str(1 << bit), "good", name] in map(
        str.split, run("read", "x34").stdout.splitlines()
    )


def test_codes_are_shown_with_their_meanings(on_line):
    run, sims = on_line
    sims["x34"].set("i.1F", -1)
    assert "door" in run("read", "x34", "i.1F").stdout
    assert "heat to SP" in run("read", "km1e", "node").stdout
