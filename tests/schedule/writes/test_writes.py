import anyio
import pytest
import trio

import rtubus
from rtubus import Priority
from rtubus.sim import Line, RawDevice
from tests.support.lines import controller_line, declare, plain_line, reads, together, writes
from tests.support.virtual import virtual


@virtual
async def test_writes_to_a_unit_keep_their_order_and_an_urgent_one_hurries_them():
    line = plain_line(2)
    async with rtubus.open_bus(line, echo=False) as bus:
        await together(
            bus.write(2, 0, [9], priority=Priority.HIGH),
            bus.write(1, 0, [1], priority=Priority.LOW),
            bus.write(1, 0, [2], priority=Priority.NORMAL),
            bus.write(1, 0, [3], priority=Priority.URGENT),
            bus.write(1, 0, [4], priority=Priority.LOW),
        )
    assert [values for *_, values in writes(line)] == [(1,), (2,), (3,), (9,), (4,)]


@virtual
async def test_a_scaled_write_keeps_its_place_and_sees_a_scale_written_before_it():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await together(oven.write("dP", 0), oven.write("setpoint", 40), bus.write(1, 6, [41]))
    assert [values for *_, values in writes(line)] == [(0,), (40,), (41,)]


@virtual
async def test_a_broadcast_keeps_its_place_among_the_writes_to_each_unit():
    line = plain_line(2)
    async with rtubus.open_bus(line, echo=False) as bus:
        await together(
            bus.write(1, 0, [1], priority=Priority.LOW),
            bus.write(0, 0, [2]),
            bus.write(2, 0, [3], priority=Priority.URGENT),
        )
    assert [device.holding[0] for device in line.devices] == [2, 3]


@virtual
async def test_waiting_writes_to_consecutive_registers_merge():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await together(oven.write("SP", 10), oven.write("SP2", 20), oven.write("SP3", 30))
    assert writes(line) == [(1, 16, 6, (100, 200, 300))]
    assert len(reads(line)) == 2  # dP, and the two limits


@virtual
async def test_each_caller_of_a_refused_frame_gets_its_own_result():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        bus.device(1, "km5")
        first, second, third = await together(
            bus.write(1, 7, [10]), bus.write(1, 8, [30000]), bus.write(1, 9, [30])
        )
        assert await bus.read(1, 7) + await bus.read(1, 9) == [10, 30]
    assert (first, second.code, third) == ("written", 3, "written")
    assert [function for _, function, _, _ in writes(line)] == [16, 6, 6, 6]


@virtual
async def test_commands_and_writes_to_an_unknown_device_are_never_merged_or_dropped():
    line = controller_line(2)
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await together(
            oven.write("alarm_reset", True),
            oven.write("alarm_acknowledge", True),
            oven.write("alarm_acknowledge", True),
            bus.write(2, 7, [1]),
            bus.write(2, 8, [1]),
        )
        with pytest.raises(rtubus.InvalidValue, match="command"):
            await oven.write("alarm_reset", True, latest=True)
    assert sorted(writes(line)) == [
        (unit, 6, address, (1,)) for unit, address in [(1, 13), (1, 14), (1, 14), (2, 7), (2, 8)]
    ]


@virtual
async def test_only_the_latest_unsent_value_is_written_on_request():
    line = plain_line()
    async with rtubus.open_bus(line, echo=False) as bus:
        results = await together(*(bus.write(1, 0, [n], latest=True) for n in range(4)))
    assert results == ["superseded"] * 3 + ["written"]
    assert writes(line) == [(1, 6, 0, (3,))]


@virtual
async def test_a_value_that_gave_way_is_written_if_its_successor_is_cancelled():
    line = plain_line()

    async def briefly():
        with anyio.move_on_after(0.01):
            await bus.write(1, 0, [2], latest=True)

    async with rtubus.open_bus(line, echo=False) as bus:
        first, _ = await together(bus.write(1, 0, [1], latest=True), briefly())
    assert (first, writes(line)) == ("written", [(1, 6, 0, (1,))])


@virtual
async def test_a_value_that_a_later_write_may_count_on_is_not_superseded():
    line = plain_line()
    async with rtubus.open_bus(line, echo=False) as bus:
        await together(
            bus.write(1, 0, [1], latest=True),
            bus.write(1, 50, [1]),
            bus.write(1, 0, [2], latest=True),
        )
    assert [address for _, _, address, _ in writes(line)] == [0, 50, 0]


@virtual
async def test_if_changed_asks_the_device_each_time():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        results = [await bus.write(1, 0, [5], if_changed=True) for _ in range(2)]
        line.devices[0].holding[0] = 6
        results.append(await bus.write(1, 0, [5], if_changed=True))
    assert results == ["written", "unchanged", "written"]
    assert len(writes(line)) == 2


class Clamping(RawDevice):
    def _write(self, function, address, values, now):
        super()._write(function, address, [min(value, 100) for value in values], now)


@virtual
async def test_verify_reads_back_before_the_next_write():
    line = Line([Clamping(1, holding={0: 0})])
    async with rtubus.open_bus(line) as bus:
        good, bad = await together(
            bus.write(1, 0, [50], verify=True), bus.write(1, 0, [500], verify=True)
        )
    assert good == "written"
    assert isinstance(bad, rtubus.NotVerified)
    assert "[100]" in str(bad)


@virtual
async def test_nothing_goes_to_a_unit_between_the_read_and_the_write_of_a_bit():
    line = controller_line()

    async def pester():
        while True:
            await bus.read(1, 20, priority=Priority.URGENT)
            await anyio.sleep(0.003)

    async with rtubus.open_bus(line) as bus, anyio.create_task_group() as group:
        oven = bus.device(1, "km5")
        await oven.write("Ab1", 1)
        group.start_soon(pester)
        async with bus.poll(oven, every=0):
            await together(oven.write("Ab1.latched", True), oven.write("Ab1.acknowledgeable", 1))
            await oven.write("Ab1.masked_at_start", False, verify=True)
        group.cancel_scope.cancel()
    steps = [(r.function, r.address, r.values) for r in line.requests]
    sets = [index for index, step in enumerate(steps) if step[0] == 6][1:]
    assert [steps[index][2] for index in sets] == [(3,), (7,), (6,)]
    assert [steps[index - 1] for index in sets] == [(3, 0x281C, ())] * 3


@virtual
async def test_a_write_that_finds_no_turn_is_given_up_and_never_lands():
    line = plain_line()
    async with rtubus.open_bus(line, max_wait=0.2, echo=False) as bus:
        results = await together(*(bus.write(1, 0, [n]) for n in range(40)))
        await anyio.sleep(60)
    sent = results.count("written")
    assert 10 < sent < 20
    assert all(isinstance(result, rtubus.Overloaded) for result in results[sent:])
    assert [values for *_, values in writes(line)] == [(n,) for n in range(sent)]


@virtual
async def test_a_scale_is_read_again_if_its_write_was_held_up():
    line = controller_line()

    async def suspend():
        while len(line.requests) < 2:
            await anyio.sleep(0.001)
        line.devices[0].set("dP", 0)
        trio.lowlevel.current_clock().jump(60)

    async with rtubus.open_bus(line, max_wait=100) as bus:
        await together(bus.device(1, "km5").write("setpoint", 50), suspend())
    assert writes(line) == [(1, 6, 6, (50,))]


@virtual
async def test_writes_to_many_units_on_a_full_line_all_land_in_order():
    line = controller_line(4)
    async with rtubus.open_bus(line) as bus:
        ovens = declare(bus, line)
        async with bus.poll(ovens, every=0):
            await together(*(oven.write("SP", n) for n in range(10) for oven in ovens))
    for device in line.devices:
        assert [write.words for write in device.writes] == [(10 * n,) for n in range(10)]


@virtual
async def test_a_scale_does_not_give_way_past_a_value_that_follows_it():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await together(
            oven.write_many({"dP": 0, "setpoint": 40}, latest=True),
            oven.write("dP", 0, latest=True),
        )
        assert (await oven.read("setpoint")).value == 40


@virtual
async def test_a_failure_of_the_latest_value_does_not_deny_what_was_written_before_it():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        line.faults.script("exception", function=6, nth=2, code=5)
        error, _ = await together(
            oven.write_many({"setpoint": 40, "Pb": 7}, latest=True),
            oven.write("setpoint", 101, latest=True),
        )
        assert (await oven.read("Pb")).value == 7
    assert "Written after it: unit1 Pb" in str(error)
    assert "Not sent" not in str(error)


@virtual
async def test_closing_ends_a_write_that_had_given_way_to_a_later_one():
    line = plain_line(2)

    async def calls(bus):
        _, *results = await together(
            bus.read(2, 0, 100), *(bus.write(1, 0, [value], latest=True) for value in (1, 2))
        )
        assert [type(result) for result in results] == [rtubus.PortLost] * 2

    with anyio.fail_after(10):
        async with anyio.create_task_group() as group, rtubus.open_bus(line, echo=False) as bus:
            group.start_soon(calls, bus)
            await anyio.sleep(0.02)
    assert not writes(line)


@virtual
async def test_a_write_that_gave_way_goes_after_all_if_the_later_one_is_cancelled_between_tries():
    line = controller_line()
    [device] = line.devices
    device.online = False

    async def impatient(call):
        with anyio.move_on_after(0.05):
            await call
        device.online = True

    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        result, _ = await together(
            oven.write("setpoint", 1, latest=True),
            impatient(oven.write("setpoint", 2, latest=True)),
        )
    assert result == "written"
    assert writes(line) == [(1, 6, 6, (10,))]
