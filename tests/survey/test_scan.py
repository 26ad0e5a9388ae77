import logging
import math

import anyio
import pytest

from rtubus import BadReply, InvalidValue, open_bus, scan
from rtubus.profiles import BUILT_IN
from rtubus.sim import Controller, Gateway, Line, RawDevice
from rtubus.survey.scan import scan_bus
from tests.support.virtual import virtual


def summary(found):
    return [(each.unit, each.identity.profile, each.identity.certainty) for each in found]


@virtual
async def test_every_family_and_a_stranger_are_found_by_reads_alone():
    devices = [
        Controller(unit, name) for unit, name in zip((1, 2, 3, 254, 255), BUILT_IN, strict=True)
    ]
    line, steps = Line([*devices, RawDevice(40)]), []
    found = await scan(
        line, [*range(1, 41), 100, 254, 255], progress=lambda *step: steps.append(step)
    )
    assert summary(found) == [
        (1, "km5", "certain"),
        (2, "k", "probable"),
        (3, "km1e", "probable"),
        (40, None, None),
        (254, "kx6", "certain"),
        (255, "x34", "probable"),
    ]
    assert {request.function for request in line.requests} == {3}
    assert sum(request.unit == 100 for request in line.requests) == 1
    assert steps[-1] == (49, 49)


@pytest.mark.parametrize("latency", [ms / 1000 for ms in range(60, 990, 115)])
@virtual
async def test_a_slow_unit_is_found_and_hides_or_invents_no_other(latency):
    slow = [Controller(3, "kx6", latency=latency), Controller(16, "km5", latency=latency)]
    quick = [Controller(unit, "k") for unit in (4, 6, 9, 12)]
    found = await scan(Line([*slow, *quick]), range(1, 17))
    assert {each.unit: each.identity.profile for each in found} == {
        device.unit: device.profile.name for device in (*slow, *quick)
    }
    assert found[0].latency == pytest.approx(latency, abs=0.005)


@virtual
async def test_a_late_reply_is_not_taken_for_the_answer_to_another_question():
    line = Line([Controller(1, "km5")])
    expected = await scan(line, [1])
    for nth in range(1, len(line.requests) + 1):
        line = Line([Controller(1, "km5")])
        line.faults.script("late", nth=nth, delay=0.25)
        (found,) = await scan(line, [1], patience=0.2 if nth > 1 else 0.3)
        assert found.identity == expected[0].identity


@virtual
async def test_a_stranger_with_a_familiar_number_is_only_possible():
    zeros = RawDevice(2, holding=dict.fromkeys(range(0x3000), 0))
    found = await scan(Line([RawDevice(1, holding={21: 27}), zeros]), [1, 2])
    assert summary(found) == [(1, "km5", "possible"), (2, None, None)]


@virtual
async def test_two_devices_on_one_address_are_listed_as_garbled():
    line = Line([Controller(5, "km5"), Controller(5, "k", latency=0.007)])
    (found,) = await scan(line, range(1, 9))
    assert (found.unit, found.identity.profile) == (5, None)
    assert "share the address" in found.identity.note


@virtual
async def test_a_babbling_line_is_an_error_and_not_a_list_of_units():
    line = Line([Controller(1, "km5")])
    line.faults.script("babble", nth=1, duration=math.inf)
    with pytest.raises(BadReply, match="too noisy"):
        await scan(line)


@virtual
async def test_the_broadcast_address_is_never_asked():
    with pytest.raises(InvalidValue, match="broadcast"):
        await scan(Line([]), range(5))


@virtual
async def test_each_baud_rate_is_tried(monkeypatch):
    devices = [Controller(1, "km5"), Controller(2, "x34")]
    devices[0].baud, devices[1].baud = 38400, 9600

    def open_at(port, baud, **options):
        return open_bus(Line(devices, baud=baud), **options)

    # A simulated line has one rate, where a port can be opened at any.
    monkeypatch.setattr("rtubus.survey.scan.open_bus", open_at)
    found = await scan("port", [1, 2], bauds=[1200, 9600, 38400])
    assert [(each.unit, each.baud) for each in found] == [(2, 9600), (1, 38400)]


@virtual
async def test_a_live_bus_keeps_its_periods_and_no_trace_of_the_scan(caplog):
    line = Line([Controller(1, "km5"), Controller(7, "k"), Controller(9, "x34", latency=0.12)])
    async with open_bus(line) as bus, bus.poll(bus.device(1, "km5"), ["pv"], every=0.5):
        await anyio.sleep(1)
        with caplog.at_level(logging.INFO, "rtubus"):
            found = await scan_bus(bus, range(1, 41))
        units = bus.statistics().units
    assert summary(found) == [(1, "km5", "certain"), (7, "k", "probable"), (9, "x34", "probable")]
    assert (list(units), units[1].polls[0].missed, caplog.messages) == ([1], 0, [])


@virtual
async def test_a_live_gateway_keeps_no_trace_of_the_scan():
    async with open_bus(Gateway(Line([Controller(1, "km5"), Controller(3, "k")]))) as bus:
        await bus.device(1, "km5").read("pv")
        assert [each.unit for each in await scan_bus(bus, range(1, 5))] == [1, 3]
        assert list(bus.statistics().units) == [1]


@virtual
async def test_one_late_reply_is_not_taken_for_a_units_usual_latency():
    line = Line([Controller(1, "x34")])
    line.faults.script("late", unit=1, nth=4, delay=0.2)
    (found,) = await scan(line, [1])
    assert (found.latency, found.median_latency) == pytest.approx((0.2, 0.005), abs=0.001)


@virtual
async def test_a_declared_register_that_clears_is_not_read_by_a_scan(tmp_path):
    profile = tmp_path / "counter.toml"
    profile.write_text('point = [{ name = "pulses", address = 21, clears_on_read = true }]')
    line = Line([RawDevice(1, holding={21: 5})])
    async with open_bus(line) as bus:
        bus.device(1, profile)
        assert summary(await scan_bus(bus, [1])) == [(1, None, None)]
    assert 21 not in [request.address for request in line.requests]


@pytest.mark.parametrize("on_silence", [0x0B, None])
@virtual
async def test_a_gateway_is_asked_one_thing_at_a_time_and_is_not_taken_for_a_unit(on_silence):
    line = Line([Controller(2, "km5"), Controller(5, "x34")])
    gateway = Gateway(line, timeout=1.5, on_silence=on_silence)
    assert summary(await scan(gateway, range(1, 9))) == [
        (2, "km5", "certain"),
        (5, "x34", "probable"),
    ]
    assert gateway.most_pending == 1


@pytest.mark.parametrize(("routes", "unit"), [([0], 0), ([255], 255), (range(256), 1)])
@virtual
async def test_a_modbus_tcp_device_is_found_once_wherever_it_answers(routes, unit):
    gateway = Gateway(Line([Controller(1, "km5")]), routes=dict.fromkeys(routes, 1))
    assert summary(await scan(gateway)) == [(unit, "km5", "certain")]
