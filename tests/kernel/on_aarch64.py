"""rtubus on Linux's PL011 driver, on a board whose transceiver sends while RTS is low."""

import subprocess

import pytest

from rtubus.sim import Host
from tests.kernel.machine import booted, chardev
from tests.support.lines import content, plain_line

UART = {"port": "/dev/ttyAMA0", "baud": 38400}
BOARD = ["-cpu", "cortex-a53", "-m", "512", "-machine", "virt,acpi=off"]
ENABLED, HIGH, LOW = 1, 2, 4


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    shared = tmp_path_factory.mktemp("arm")
    tree, uart = shared / "board.dtb", "/pl011@9000000"
    for command in (
        ["qemu-system-aarch64", "-nodefaults", "-display", "none", *BOARD, "-M", f"dumpdtb={tree}"],
        ["fdtput", "--delete", tree, "/chosen", "stdout-path"],
        ["fdtput", tree, uart, "rs485-rts-active-low"],
        ["fdtput", "--type", "u", tree, uart, "rs485-rts-delay", "1", "2"],
    ):
        subprocess.run(command, check=True, capture_output=True)
    with Host() as host:
        line = chardev("line", host.tcp(plain_line()))
        hardware = [*BOARD, "-dtb", tree, *line, "-serial", "chardev:line"]
        with booted("aarch64", shared, *hardware) as machine:
            yield machine


@pytest.mark.parametrize("driver", ["native", "asyncio"])
def test_the_device_trees_polarity_and_delays_are_kept_during_and_after(machine, driver):
    seen = machine.do("rs485", driver=driver, **UART)
    assert seen["read"] == [content(1, 0), content(1, 1)]
    assert seen["during"] == [ENABLED | LOW, 1, 2]
    for flags, *delays in seen["before"], seen["after"]:
        assert (flags & ~ENABLED, delays) == (LOW, [1, 2])


@pytest.mark.parametrize("preset", [[ENABLED | LOW, 1, 2], [0, 0, 0]])
def test_polarity_and_delays_can_be_set_and_are_put_back(machine, preset):
    options = {"rs485_rts": "high", "rs485_delay_before": 0.003, "rs485_delay_after": 0}
    seen = machine.do("rs485", preset=preset, **options, **UART)
    assert seen["during"] == [ENABLED | HIGH, 3, 0]
    assert seen["before"] == seen["after"] == preset


@pytest.mark.parametrize("rs485", [False, True])
def test_long_frames_cross_in_both_directions(machine, rs485):
    values = [rs485 * 1000 + index for index in range(60)]
    options = {"rs485": rs485, "allowance": 0.5, **UART}
    assert machine.do("write_and_read", address=100, values=values, **options) == values
