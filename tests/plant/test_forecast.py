from collections import defaultdict

import pytest

import rtubus
from rtubus.cli.simulation import simulated_line
from rtubus.plant.forecast import forecast
from rtubus.plant.remedies import advise
from rtubus.sim import Gateway
from tests.support.lines import collect, reads
from tests.support.plants import bus, device, load
from tests.support.virtual import run_virtual

FAST, SLOW = ("pv alarms", 1, "high"), ("setpoint power", 10)
TUNING = "Pb ti td SPLL SPHL AL1 AL2 SEnS serial1"
FITTING = {
    "ovens": (bus(device("1-32", FAST, SLOW)), 10),
    "five families": (
        bus(
            *(
                device(unit, ("pv alarms", 0.5), ("setpoint", 2, "low"), profile=profile)
                for unit, profile in enumerate(("km5", "k", "km1e", "kx6", "x34"), 1)
            ),
            baud=9600,
        ),
        10,
    ),
    "odd periods": (bus(device("1-12", ("pv", 0.37), ("power", 0.53), (TUNING, 7.1))), 35.5),
    "hourly": (bus(device("1-2", ("pv", 30), (TUNING, 3600, "low")), baud=1200), 3600),
    "slow devices": (
        bus(
            device("1-4", ("pv", 0.5), (TUNING, 2), more="latency = 0.018\nsilence = 0.01"),
            device("5-6", profile="meter.toml", more="unit_change_pause = 0.02"),
            more='parity = "even"',
        ),
        10,
    ),
    "early riders": (
        bus(
            device("1-3", ("manual_power", 3, "low"), ("status fault_power", 0.5), profile="k"),
            device(4, ("FSc status", 3, "low"), ("active_setpoint unit", 0.25), profile="kx6"),
            baud=9600,
        ),
        15,
    ),
    "no pause": (bus(device("1-3", ("pv", 0), (TUNING, 2))), 6),
}


def measure(plant_bus, seconds):
    """Poll the bus on the simulator: its statistics, its line, and each point's reading times."""

    async def main():
        plant = rtubus.Plant(buses=(plant_bus,))
        async with (
            rtubus.open_plant(plant, ports={"line": line}) as running,
            running.poll() as stream,
        ):
            for reading in await collect(stream, seconds - 1e-3):
                times[reading.device, reading.point].append(reading.time)
            return running.statistics()["line"]

    line, times = simulated_line(plant_bus), defaultdict(list)
    return run_virtual(main), line, times


def misses(statistics):
    return [poll.missed for unit in statistics.units.values() for poll in unit.polls]


def one_bus(folder, text):
    return load(folder, text).buses[0]


@pytest.mark.parametrize("name", FITTING)
def test_the_load_is_within_3_percent_of_the_simulators(tmp_path, name):
    text, seconds = FITTING[name]
    expected = forecast(one_bus(tmp_path, text))
    statistics, _, _ = measure(expected.bus, seconds)
    print(f"{name}: forecast {expected.load:.4f}, measured {statistics.load:.4f}")
    assert expected.load == pytest.approx(statistics.load, rel=0.03)
    assert expected.fits
    assert max(misses(statistics)) == 0


def test_the_frames_are_those_that_cross_the_wire(tmp_path):
    expected = forecast(one_bus(tmp_path, bus(device(1, ("pv", 1), (TUNING, 4)))))
    _, line, _ = measure(expected.bus, 8)
    frames = expected.devices[0].frames
    asked = [(1, f.address, f.count) for f in frames for _ in range(round(8 * f.per_second))]
    assert sorted(reads(line)) == asked


def test_a_frame_costs_its_bytes_its_latency_and_its_silence(tmp_path):
    result = forecast(one_bus(tmp_path, bus(device("1-10", ("pv", 0.5)))))
    assert result.load == pytest.approx(20 * ((8 + 9) * 10 / 38400 + 0.005 + 0.00175))


def test_an_overload_gives_the_periods_that_are_then_achieved(tmp_path):
    text = bus(device("1-8", ("pv", 0.5, "high"), (TUNING, 2)), baud=9600)
    result = forecast(one_bus(tmp_path, text))
    assert (result.load > 1, result.fits) == (True, False)
    _, _, times = measure(result.bus, 50)
    for each in result.devices:
        assert [poll.on_time for poll in each.polls] == [True, False]
        for poll in each.polls:
            seen = times[each.device.name, poll.poll.points[0]][2:]
            assert poll.achieved == pytest.approx((seen[-1] - seen[0]) / (len(seen) - 1), rel=0.05)


def test_a_bus_with_nothing_to_poll_is_idle(tmp_path):
    result = forecast(one_bus(tmp_path, bus(device(1, more="poll = []"))))
    assert (result.load, result.fits) == (0, True)


def test_each_suggestion_keeps_its_periods_on_the_simulator(tmp_path):
    suggestions = advise(one_bus(tmp_path, bus(device("1-32", FAST, SLOW), baud=9600)))
    assert [each.kind for each in suggestions] == ["baud", "periods", "lines"]
    assert suggestions[0].text == "run it at 19200 baud"
    for changed in (each.bus for suggestion in suggestions for each in suggestion.forecasts):
        statistics, _, _ = measure(changed, 5)
        assert max(misses(statistics)) == 0


def test_no_baud_rate_is_suggested_that_a_device_lacks(tmp_path):
    rooms = device("40-41", ("pv", 1), profile="x34")
    mixed = one_bus(tmp_path, bus(device("1-32", FAST), rooms, baud=9600))
    assert advise(mixed)[0].text == "run it at 19200 baud, with units 40-41 on another line at 9600"
    only_rooms = one_bus(tmp_path, bus(device("1-8", ("pv", 0.1), profile="x34"), baud=9600))
    assert "baud" not in [each.kind for each in advise(only_rooms)]


def test_the_lowest_priority_is_slowed_first(tmp_path):
    text = bus(device("1-8", ("pv", 1, "high"), (TUNING, 1, "low")), baud=9600)
    (slower,) = (each for each in advise(one_bus(tmp_path, text)) if each.kind == "periods")
    assert slower.text.startswith("lengthen the low priority periods: 1 s to ")


def test_a_burst_that_holds_up_faster_polls_does_not_fit_though_the_load_is_low(tmp_path):
    text = bus(device("1-8", ("pv", 0.25, "low"), (TUNING, 6, "high")))
    result = forecast(one_bus(tmp_path, text))
    assert (result.load < 0.5, result.fits) == (True, False)
    statistics, _, _ = measure(result.bus, 6)
    assert max(misses(statistics)) > 0
    assert result.load == pytest.approx(statistics.load, rel=0.03)
    assert "priority" in [each.kind for each in advise(result.bus)]


def test_what_is_done_once_on_meeting_a_device_is_no_part_of_its_load(tmp_path, caplog):
    text = bus(device("1-32", ("pv setpoint", 2), profile="x34"), baud=9600)
    result = forecast(one_bus(tmp_path, text))
    assert result.load == pytest.approx(32 * (15 * 10 / 9600 + 0.005 + 3.5 * 11 / 9600))
    assert result.fits
    _, _, times = measure(result.bus, 10)
    start = min(map(min, times.values()))
    assert {sum(time > start + 3.9 for time in seen) for seen in times.values()} == {3}
    assert caplog.messages == []


def test_a_long_silence_is_to_become_a_pause(tmp_path):
    meter = device(9, ("volts", 2), profile="meter.toml", more='silence = "850ms"')
    (suggestion, *_) = advise(one_bus(tmp_path, bus(meter, device(1, ("pv", 0.2, "high")))))
    assert (suggestion.kind, suggestion.load < 0.1) == ("pause", True)
    assert max(misses(measure(suggestion.forecasts[0].bus, 10)[0])) == 0


def test_a_pause_limits_its_device_and_costs_the_line_nothing(tmp_path):
    def paused(pause):
        meter = device(9, ("volts relay", 1), profile="meter.toml", more=f"pause = {pause}")
        return one_bus(tmp_path, bus(meter, device(1, ("pv", 0.2))))

    short, long = forecast(paused(0.3)), forecast(paused(0.8))
    assert (short.fits, short.load) == (True, pytest.approx(forecast(paused(0)).load, rel=0.03))
    assert (long.fits, long.load < 0.1) == (False, True)
    assert [each.kind for each in advise(long.bus)] == ["periods"]


def test_following_is_suggested_and_keeps_its_forecast(tmp_path):
    rooms = one_bus(tmp_path, bus(device("1-16", profile="x34", name="room{unit}"), baud=9600))
    (suggestion,) = (each for each in advise(rooms) if each.kind == "follow")
    assert suggestion.text.endswith('every 10 s with follow = ["alarms", "alarms2"]')
    (expected,) = suggestion.forecasts
    line, alarmed = simulated_line(expected.bus), []

    async def main():
        plant = rtubus.Plant(buses=(expected.bus,))
        async with rtubus.open_plant(plant, ports={"line": line}) as running:
            stream = running.poll()
            async with stream:
                await collect(stream, 6)
                line.devices[0].poke(0x231, 8)
                alarmed.extend(await collect(stream, expected.devices[0].polls[1].after_change))

    run_virtual(main)
    assert {(r.device, r.point) for r in alarmed if "alarms" not in r.point} == {
        ("room1", point) for point in ("pv", "setpoint", "status")
    }


def test_a_gateway_is_forecast_by_its_serial_side(tmp_path):
    text = bus(device("1-20", ("pv", 0)), port="tcp://gateway")
    expected = forecast(one_bus(tmp_path, text))
    serial = simulated_line(expected.bus)

    async def main():
        plant = rtubus.Plant(buses=(expected.bus,))
        async with rtubus.open_plant(plant, ports={"line": Gateway(serial)}) as running:
            stream = running.poll()
            async with stream:
                await collect(stream, 2)
                return running.statistics()["line"]

    (poll,) = run_virtual(main).units[1].polls
    assert expected.devices[0].polls[0].achieved == pytest.approx(poll.achieved, rel=0.03)
