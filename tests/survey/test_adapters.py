"""bench and sniff behind real adapters and gateways."""

import re
from random import Random

import pytest

import rtubus
from rtubus.sim import Adapter, Gateway
from rtubus.survey.adapter import attachment_of
from rtubus.survey.figures import Attachment
from rtubus.wire.timing import Timing
from tests.support.lines import ADAPTERS, controller_line, plain_line
from tests.support.measuring import Traffic, advice, bench, sniff_behind

BAUDS = (9600, 19200, 38400, 115200)
GATEWAY = Attachment(kind="gateway")


def behind(adapter, baud, latency=0.005, **options):
    line = controller_line(2, baud=baud, latency=latency, adapter=adapter)
    return bench(line, "km5", seconds=0.6, **options)


def promised_and_given(before, after):
    promised = re.findall(r"([\d.]+) times as many", advice(before)["adapter"])
    given = [after.sizes[n].reads_per_second / before.sizes[n].reads_per_second for n in (0, -1)]
    return list(map(float, promised)), given


@pytest.mark.parametrize("latency", [0.002, 0.012])
@pytest.mark.parametrize("baud", BAUDS)
def test_a_latency_timer_is_named_with_the_gain_that_curing_it_gives(baud, latency):
    slow = behind(Adapter(latency_timer=0.016), baud, latency)
    said = advice(slow)["adapter"]
    assert "every 16 ms" in said and "latency_timer" in said and "rx_trig" not in said
    promised, given = promised_and_given(slow, behind(Adapter(latency_timer=0.001), baud, latency))
    assert promised == pytest.approx(given, rel=0.12)
    for size in slow.sizes:
        true = 1 / Timing(baud).exchange(13, 2 * size.registers, latency)
        assert size.limit == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("fifo", [8, 14, 16, 32])
@pytest.mark.parametrize("baud", [2400, 38400])
def test_a_fifo_is_named_with_the_gain_that_curing_it_gives(baud, fifo):
    slow = behind(Adapter(fifo=fifo), baud)
    said = advice(slow)["adapter"]
    assert "FIFO" in said and "rx_trig_bytes" in said and "latency_timer" not in said
    promised, given = promised_and_given(slow, behind(Adapter(fifo=1), baud))
    assert promised == pytest.approx(given, abs=0.02)


@pytest.mark.parametrize("name", ["usb1ms", "delayed"])
@pytest.mark.parametrize("baud", BAUDS)
def test_a_good_adapter_is_not_blamed(baud, name):
    assert "adapter" not in advice(behind(ADAPTERS[name], baud))


def test_devices_that_answer_unevenly_do_not_pass_for_a_timer():
    line = controller_line(4)
    for device in line.devices:
        device.jitter = 0.016
    assert bench(line, "km5").hold is None


@pytest.mark.parametrize(
    ("file", "text", "adapter", "cure"),
    [
        ("device/latency_timer", "16", "usb16ms", "device/latency_timer, which is now 16"),
        ("rx_trig_bytes", "8", "fifo8", "tty9/rx_trig_bytes, which is now 8"),
        ("uartclk", "24000000", "fifo16", "This UART has no setting"),
    ],
)
def test_the_cure_is_the_one_that_this_port_has(tmp_path, file, text, adapter, cure):
    (tmp_path / "tty9/device").mkdir(parents=True)
    (tmp_path / "tty9" / file).write_text(text + "\n")
    (tmp_path / "by-id").symlink_to("tty9")
    attachment = attachment_of(str(tmp_path / "by-id"), tmp_path)
    assert cure in advice(behind(ADAPTERS[adapter], 9600, attachment=attachment))["adapter"]


def test_a_device_is_never_asked_for_fewer_registers_than_it_gives(tmp_path):
    path = tmp_path / "meter.toml"
    path.write_text('min_read = 2\npoint = [{ name = "x", address = 0, type = "float64" }]')
    assert [size.registers for size in bench(controller_line(1, path), path).sizes] == [2, 4]


def through(gateway, units, **options):
    return bench(gateway, units=units, attachment=GATEWAY, **options)


def test_a_gateway_is_measured_with_the_network_in_its_latency_and_no_limit():
    figures = through(Gateway(plain_line(2), delay=0.010), range(1, 5), searching=True)
    assert [unit.reads.p50 for unit in figures.units] == pytest.approx([0.025] * 2, rel=0.03)
    assert {(size.limit, size.share) for size in figures.sizes} == {(None, None)}
    assert list(advice(figures)) == ["blocks"]


def test_a_unit_that_a_gateway_cannot_reach_is_silent_and_not_unreadable():
    said = advice(through(Gateway(plain_line(1)), [1, 2]))
    assert "unit2" in said["silent_unit"] and "unreadable_unit" not in said


@pytest.mark.parametrize("unit", [0, 255])
def test_a_search_finds_a_plain_modbus_tcp_device(unit):
    figures = through(Gateway(plain_line(1), routes={unit: 1}), [1, 2], searching=True)
    assert [each.unit for each in figures.units] == [unit]


def test_a_box_that_answers_nothing_may_be_in_the_other_mode():
    with pytest.raises(rtubus.NoReply, match="use socket://"):
        through(Gateway(plain_line(0), on_silence=None), [1])


def overheard(adapter, baud, silence, sizes=(1, 2, 5, 16)):
    timing, random = Timing(baud), Random(baud)
    traffic = Traffic(timing)
    for _ in range(100):
        words, latency = range(random.choice(sizes)), random.uniform(0.004, 0.006)
        traffic.read(1, 1, *words, after=silence * timing.t35, latency=latency)
    return sniff_behind(adapter, traffic.frames, timing).overheard


@pytest.mark.parametrize("name", ["fifo8", "fifo14", "fifo16", "fifo32", "usb1ms", "usb16ms"])
@pytest.mark.parametrize("baud", BAUDS)
def test_a_lawful_master_is_never_accused(baud, name):
    assert overheard(ADAPTERS[name], baud, 1).early == 0
    assert overheard(ADAPTERS[name], baud, 1.3, sizes=[1]).early == 0


@pytest.mark.parametrize("name", ["fifo8", "usb1ms"])
def test_a_master_that_cuts_the_silence_is_still_caught(name):
    assert overheard(ADAPTERS[name], 38400, 0.65 if name == "fifo8" else 0.3, [16]).early > 50
