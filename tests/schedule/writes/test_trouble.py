"""Writes that meet a dead unit, a bad value, a busy device or an odd acknowledgement."""

import cProfile
import pstats

import anyio
import pytest

import rtubus
from tests.support.lines import controller_line, plain_line, reads, together, writes
from tests.support.virtual import run_virtual, virtual


@pytest.mark.parametrize("failures", range(5, 8))
@virtual
async def test_a_unit_that_was_off_for_many_writes_takes_the_next_one_when_it_returns(failures):
    line = plain_line()
    [device] = line.devices
    device.online = False
    async with rtubus.open_bus(line) as bus:
        for _ in range(failures):
            with pytest.raises((rtubus.NoReply, rtubus.OutcomeUnknown)):
                await bus.write(1, 0, [1])
            await anyio.sleep(20)
        device.online = True
        await anyio.sleep(70)  # the port is reopened, so that the echo is unknown again
        assert await bus.write(1, 0, [2]) == "written"
        assert bus.statistics().units[1].state == "online"
    assert writes(line).count((1, 6, 0, (2,))) == 1


@pytest.mark.parametrize("raw", [False, True], ids=["refused by us", "refused by the device"])
@virtual
async def test_the_last_legal_value_is_written_when_later_ones_are_not(raw):
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await oven.write("SPHL", 300)

        def write(value):
            if raw:
                return bus.write(1, 6, [10 * value], latest=True)
            return oven.write("setpoint", value, latest=True)

        first, second, *rest = await together(*map(write, (100, 150, 800, 900)))
    assert (first, second) == ("superseded", "written")
    assert [type(error) for error in rest] == [rtubus.Refused if raw else rtubus.InvalidValue] * 2
    assert line.devices[0].get("setpoint") == 150


@virtual
async def test_a_value_does_not_give_way_past_a_write_that_overlaps_it():
    line = plain_line()
    async with rtubus.open_bus(line, echo=False) as bus:
        await together(
            bus.write(1, 0, [1, 1], latest=True),
            bus.write(1, 1, [2], latest=True),
            bus.write(1, 0, [3, 3], latest=True),
        )
    assert [values for *_, values in writes(line)] == [(1, 1), (2,), (3, 3)]


async def neighbours(device, count):
    """The present values of `count` parameters that lie side by side and depend on nothing."""
    run = []
    for point in device.profile.points.values():
        if point.stored and point.writable and point.bit is None and not point.dangerous:
            follows = run and point.write_address == run[-1].write_address + 1
            run = [] if point.requires else [*run, point] if follows else [point]
            if len(run) == count:
                readings = await device.read_many([point.name for point in run])
                return {name: reading.value for name, reading in readings.items()}
    raise AssertionError("no such run")


@pytest.mark.parametrize(("profile", "count", "frames"), [("km5", 8, 1), ("x34", 13, 4)])
@virtual
async def test_unchanged_neighbours_are_compared_in_the_fewest_frames(profile, count, frames):
    line = controller_line(1, profile)
    async with rtubus.open_bus(line) as bus:
        device = bus.device(1, profile)
        values = await neighbours(device, count)
        line.clear_log()
        results = await device.write_many(values, if_changed=True)
    assert list(results.values()) == ["unchanged"] * count
    assert len(line.requests) == frames


@virtual
async def test_a_comparison_is_not_reused_after_a_write():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        old = line.devices[0].holding[0]
        results = await together(*(bus.write(1, 0, [n], if_changed=True) for n in (old, 5, old)))
    assert results == ["unchanged", "written", "written"]


def test_the_work_behind_a_broadcast_grows_only_in_step_with_the_waiting_writes():
    async def calls_made(count):
        line, profile = plain_line(), cProfile.Profile()
        async with (
            rtubus.open_bus(line, echo=False, turnaround=1) as bus,
            anyio.create_task_group() as group,
        ):
            group.start_soon(bus.write, 0, 0, [1])
            await anyio.sleep(0.1)
            for number in range(count):
                group.start_soon(bus.write, 1, 0, [number])
            await anyio.sleep(0.1)
            with profile:
                while len(line.requests) < 2:
                    await anyio.sleep(0.1)
            group.cancel_scope.cancel()
        return pstats.Stats(profile).total_calls

    assert run_virtual(calls_made, 400) < 5 * run_virtual(calls_made, 100)


@virtual
async def test_a_checksum_write_that_finds_the_controller_not_ready_stays_owed():
    line = controller_line(1, "x34")
    [device] = line.devices
    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34")
        line.faults.script("exception", function=6, nth=2)
        assert await room.write("r.d", 1) == "written"
        assert not device.checksum_owed

        line.faults.script("exception", function=6, nth=2, times=9)
        with pytest.raises(rtubus.OutcomeUnknown, match=r"checksum.*not ready"):
            await room.write("r.d", 2)
        await anyio.sleep(30)
        assert not device.checksum_owed


@virtual
async def test_a_command_that_finds_the_controller_not_ready_is_tried_again():
    line = controller_line(1, "x34")
    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34")
        command = next(p for p in room.profile.points.values() if p.command and not p.dangerous)
        line.faults.script("exception", function=6)
        assert await room.write(command.name, command.limits()[1]) == "written"
    assert len(line.devices[0].writes) == 1


@virtual
async def test_a_parameter_that_the_controller_lacks_is_not_blamed_on_the_last_write():
    line = controller_line(1, "x34")
    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34")
        line.devices[0].set_available("event14.minute", False)
        await room.write("r.d", 1)
        with pytest.raises(rtubus.Refused, match="does not have it") as caught:
            await room.write("event14.minute", 10)
    assert "pause" not in str(caught.value)


@virtual
async def test_a_limit_that_is_not_ready_is_not_taken_for_no_limit():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        line.faults.script("exception", function=3, nth=2, times=50)
        with pytest.raises(rtubus.Refused, match="nothing was written"):
            await bus.device(1, "km5").write("setpoint", 10)
    assert not writes(line)


@pytest.mark.parametrize("verify", [False, True])
@virtual
async def test_a_write_that_is_acknowledged_oddly_is_sent_once_and_verify_settles_it(verify):
    line = controller_line()
    line.faults.script("wrong_echo", every=1)
    async with rtubus.open_bus(line) as bus:
        [result] = await together(bus.device(1, "km5").write("Pb", 7, verify=verify))
    assert result == "written" if verify else isinstance(result, rtubus.OutcomeUnknown)
    assert len(writes(line)) == 1


@virtual
async def test_verify_finds_that_an_oddly_acknowledged_write_did_not_take(monkeypatch):
    line = plain_line()
    monkeypatch.setattr(line.devices[0], "_write", lambda *request: None)
    line.faults.script("wrong_echo")
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.NotVerified, match="reads back"):
            await bus.write(1, 0, [7], verify=True)


@pytest.mark.parametrize(("pdu", "frames"), [(b"\x11", 1), (b"\x41", 2)])
@virtual
async def test_only_a_request_that_may_change_the_device_outdates_the_cache(pdu, frames):
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 0)
        line.faults.script("lost_reply")
        with pytest.raises(rtubus.OutcomeUnknown):
            await bus.request(1, pdu)
        await bus.read(1, 0, max_age=60)
    assert len(reads(line)) == frames
