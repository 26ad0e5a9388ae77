"""rtubus on Linux's 8250 and ftdi_sio drivers. `make kernel` runs this; `make test` does not."""

import pytest

from rtubus.sim import Host
from tests.kernel.machine import booted, chardev
from tests.support.lines import content, plain_line

SLOW_UART, UART, USB = "/dev/ttyS0", "/dev/ttyS1", "/dev/ttyUSB0"


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    with Host() as host:
        hardware = [
            *("-m", "512", "-device", "qemu-xhci"),
            *chardev("slow", host.tcp(plain_line(baud=2400, latency=0.02))),
            *chardev("fast", host.tcp(plain_line())),
            *chardev("usb", host.tcp(plain_line())),
            *("-device", "isa-serial,chardev=slow", "-device", "isa-serial,chardev=fast"),
            *("-device", "usb-serial,id=adapter,chardev=usb"),
        ]
        with booted("x86_64", tmp_path_factory.mktemp("x86"), *hardware) as machine:
            yield machine


@pytest.mark.parametrize(("trigger", "count"), [(8, 5), (14, 40), (1, 5)])
def test_a_16550_at_2400_baud_gives_whole_replies(machine, trigger, count):
    assert machine.do("set_trigger", port=SLOW_UART, level=trigger) == trigger
    values = machine.do("read", port=SLOW_UART, baud=2400, count=count)
    assert values == [content(1, address) for address in range(count)]


@pytest.mark.parametrize("driver", ["native", "asyncio"])
@pytest.mark.parametrize("port", [UART, USB])
def test_long_frames_cross_in_both_directions(machine, port, driver):
    values = [len(driver) * 1000 + index for index in range(60)]
    options = {"port": port, "baud": 38400, "driver": driver, "allowance": 0.5}
    assert machine.do("write_and_read", address=100, values=values, **options) == values


def test_a_rate_that_the_16550_cannot_make_is_an_error(machine):
    error = machine.do("read", port=UART, baud=230400, count=1)
    assert error.startswith("PortLost: cannot open /dev/ttyS1: it does not take 230400 8N1")


@pytest.mark.parametrize("port", [UART, USB])
def test_parity_and_two_stop_bits_are_taken(machine, port):
    values = machine.do("read", port=port, baud=38400, count=1, parity="E", stop_bits=2)
    assert values == [content(1, 0)]


@pytest.mark.parametrize("port", [UART, USB])
def test_a_port_with_no_rs485_mode_says_so(machine, port):
    error = machine.do("read", port=port, baud=38400, count=1, rs485=True)
    assert error.startswith(f"ConfigError: {port} refused kernel RS-485 mode")


def test_low_latency_is_claimed_only_where_it_took_effect(machine):
    assert machine.do("low_latency", port=USB) == [True, 1]
    assert machine.do("low_latency", port=UART) == [False, None]


@pytest.mark.parametrize(("port", "driver"), [(UART, "native"), (UART, "asyncio"), (USB, "native")])
def test_an_ordinary_user_shuts_others_out_and_can_reopen(machine, port, driver):
    seen = machine.do("reopen_beside_an_idle_holder", port=port, baud=38400, driver=driver)
    assert seen == ["EBUSY", [content(1, 0)]] * 2


def test_an_unplugged_adapter_is_lost_and_found_again(machine):
    machine.start("read_across_an_unplugging", port=USB, baud=38400)
    machine.wait_for("reading")
    machine.tell("device_del", id="adapter")
    machine.wait_for("lost")
    machine.tell("device_add", driver="usb-serial", id="again", chardev="usb")
    assert machine.result() == [[[content(1, 0)], "PortLost", [content(1, 0)]], 1]
