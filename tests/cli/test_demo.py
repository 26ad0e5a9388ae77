import os
import re
from contextlib import suppress

from rtubus import load_plant
from rtubus.cli.demo_line import PLANT
from rtubus.profiles import BUILT_IN
from tests.support.cli import invoke, started


def test_it_polls_all_five_families_on_one_line_and_ends_with_a_summary():
    plant = load_plant(PLANT)
    assert [bus.baud for bus in plant.buses] == [9600]
    assert {device.profile.name for device in plant.devices} == set(BUILT_IN)
    result = invoke("demo", "--for", "1.5s")
    lines = [line.split()[1:] for line in result.stdout.splitlines()]
    assert {line[0] for line in lines} == {device.name for device in plant.devices}
    assert ["cold8", "setpoint", "-18.0"] in lines
    assert "native driver" in result.stderr
    assert re.search(r"The simulator saw \d+ requests: 0 early, 0 collided", result.stderr)


def test_on_a_terminal_the_table_is_live():
    screen, terminal = os.openpty()
    environment = {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    shown = b""
    with started("demo", "--for", "60s", stdout=terminal, env=environment) as process:
        os.close(terminal)
        while shown.count(b"cold8") < 2:
            shown += os.read(screen, 4096)
        process.terminate()
        with suppress(OSError):  # how a pty ends
            while data := os.read(screen, 4096):
                shown += data
        assert "readings" in process.stderr.read()
        assert process.wait() == 0
    os.close(screen)
    assert b"p99" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l"), "the cursor stays hidden"
