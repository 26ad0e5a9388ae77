"""Fields, blocks, unlock writes, and points that take only one function."""

import anyio
import pytest

import rtubus
from rtubus import Priority
from rtubus.sim import Controller
from tests.support.lines import reads, together, writes
from tests.support.maps import line_of, profile_of, registers
from tests.support.virtual import virtual


def point(name, address, more=""):
    access = "" if "access" in more else ', access = "rw"'
    return f'name = "{name}", address = {address}{access}' + f", {more}" * bool(more)


def steps(line):
    return [(r.function, r.address, r.values) for r in line.requests]


@virtual
async def test_writing_a_field_leaves_the_other_bits_alone(tmp_path):
    profile = profile_of(
        tmp_path,
        point("high", 0, 'type = "uint16", field = [8, 15]'),
        point("low", 0, 'field = [0, 7], sign = "magnitude"'),
        point("middle", 2, 'type = "uint32", field = [12, 19], word_order = "little"'),
    )
    line = line_of(device := registers())
    device.holding |= {0: 0x1985, 2: 0xFFFF, 3: 0xFFFF}
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        assert await meter.write("low", -5, if_changed=True) == "unchanged"
        await meter.write("low", 3, verify=True)
        assert device.holding[0] == 0x1903
        await together(meter.write("high", 1, latest=True), meter.write("low", -1, latest=True))
        await meter.write("middle", 0x5A)
        with pytest.raises(rtubus.InvalidValue, match="field cannot be broadcast"):
            await bus.device(0, profile).write("low", 1)
    assert [device.holding[address] for address in (0, 2, 3)] == [0x0181, 0xAFFF, 0xFFF5]


@virtual
async def test_each_point_is_written_with_its_own_function(tmp_path):
    profile = profile_of(
        tmp_path,
        point("a", 0, "write_function = 16"),
        point("b", 1),
        point("c", 2, "write_function = 6"),
        point("d", 3),
    )
    line = line_of(registers())
    async with rtubus.open_bus(line, echo=False) as bus:
        meter = bus.device(1, profile)
        await meter.write("a", 1)
        await bus.write(1, 0, 1)
        await meter.write_many({"a": 1, "b": 2, "c": 3, "d": 4})
        await bus.write(1, 0, [1, 2, 3, 4])
    assert steps(line) == [(16, 0, (1,))] * 2 + [(16, 0, (1, 2)), (6, 2, (3,)), (6, 3, (4,))] * 2


@virtual
async def test_a_broadcast_by_name_uses_a_function_that_the_devices_have(tmp_path):
    profile, line = profile_of(tmp_path, point("a", 0), keys="functions = [3, 16]"), line_of()
    async with rtubus.open_bus(line) as bus:
        await bus.device(0, profile).write("a", 1)
    assert writes(line) == [(0, 16, 0, (1,))]


def with_block(tmp_path, more="", last=""):
    return profile_of(
        tmp_path,
        point("low", 10, more or 'at_most = "high"'),
        point("high", 11, more),
        point("mode", 12, more or last),
        point("other", 13),
        keys="write_blocks = [[10, 12]]",
    )


@virtual
async def test_a_block_is_written_whole_with_what_was_not_given_kept(tmp_path):
    line = line_of(device := registers())
    device.holding |= {10: 1, 11: 2, 12: 3}
    async with rtubus.open_bus(line, echo=False) as bus:
        meter = bus.device(1, with_block(tmp_path))
        assert await meter.write("mode", 3, if_changed=True) == "unchanged"
        await meter.write("mode", 4, verify=True)
        await bus.write(1, 12, [5, 6])
        await meter.write_many({"low": 70, "other": 9, "high": 80})
        with pytest.raises(rtubus.InvalidValue, match="high"):
            await meter.write_many({"low": 70, "high": 60})
        line.faults.script("exception", function=3, code=4, times=9)
        with pytest.raises(rtubus.Refused):
            await meter.write("mode", 1)
    assert [write[2:] for write in writes(line)] == [
        (10, (1, 2, 4)),
        (10, (1, 2, 5)),
        (13, (6,)),
        (13, (9,)),
        (10, (70, 80, 5)),
    ]


@virtual
async def test_a_block_that_cannot_be_read_must_be_given_whole(tmp_path):
    line = line_of(registers())
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, with_block(tmp_path, 'access = "w"'))
        for call in (meter.write("low", 1), bus.write(1, 10, 1)):
            with pytest.raises(rtubus.InvalidValue, match="must give high, mode"):
                await call
        results = await meter.write_many({"mode": 3, "low": 1, "high": 2})
    assert results == dict.fromkeys(["mode", "low", "high"], "written")
    assert steps(line) == [(16, 10, (1, 2, 3))]


@pytest.mark.parametrize("kind", ["command", "dangerous"])
@virtual
async def test_a_block_does_not_send_back_a_command_or_a_dangerous_point_unasked(tmp_path, kind):
    line = line_of(registers())
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, with_block(tmp_path, last=f"{kind} = true"))
        with pytest.raises(rtubus.InvalidValue, match=r"would also \w+ mode"):
            await meter.write("high", 1)
    assert not line.requests


@virtual
async def test_what_is_written_in_one_frame_is_read_in_as_many_as_the_device_needs(tmp_path):
    points = (point(f"p{address}", address) for address in range(10))
    profile = profile_of(tmp_path, *points, keys="max_read = 2\nwrite_blocks = [[0, 4]]")
    line = line_of(Controller(1, profile))
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        await bus.write(1, 0, range(10), verify=True)
        await meter.write("p3", 33, verify=True)
        assert await bus.write(1, 5, range(5, 10), if_changed=True) == "unchanged"
    assert [values for *_, values in writes(line)][1:] == [(5, 6, 7, 8, 9), (0, 1, 2, 33, 4)]
    assert max(count for *_, count in reads(line)) == 2


@virtual
async def test_a_whole_register_needs_force_if_a_field_in_it_does(tmp_path):
    profile = profile_of(
        tmp_path,
        point("link", 0),
        point("baud", 0, "field = [0, 3], dangerous = true"),
        point("delay", 0, "field = [8, 15]"),
    )
    line = line_of(registers())
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        for call in (meter.write("link", 1), bus.write(1, 0, 1)):
            with pytest.raises(rtubus.InvalidValue, match=r"baud .* needs force"):
                await call
        await meter.write("delay", 1)
        await meter.write("link", 2, force=True)
    assert [values for *_, values in writes(line)] == [(256,), (2,)]


@virtual
async def test_the_reads_around_a_write_are_as_long_as_the_device_demands(tmp_path):
    points = (point("a", 0), point("low", 1, "field = [0, 7]"), point("c", 2))
    profile = profile_of(tmp_path, *points, keys="min_read = 2")
    line = line_of(Controller(1, profile))
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        await meter.write("a", 1)
        await meter.write_many({"low": 2, "c": 3}, if_changed=True, verify=True)
        assert (await meter.read("c")).value == 3
        assert await bus.read(1, 0) == [1]
    assert min(count for *_, count in reads(line)) == 2


@pytest.fixture
def locked(tmp_path):
    unlock = "unlock = { address = 30, value = 1234 }"
    return profile_of(tmp_path, point("a", 0, unlock), point("b", 1, unlock), point("c", 2))


UNLOCK = (6, 30, (1234,))


@virtual
async def test_nothing_comes_between_an_unlock_and_its_write(locked):
    line = line_of(registers())

    async def pester():
        while True:
            await bus.read(1, 20, priority=Priority.URGENT)
            await anyio.sleep(0.003)

    async with rtubus.open_bus(line) as bus, anyio.create_task_group() as group:
        meter = bus.device(1, locked)
        await meter.write("a", 9)
        group.start_soon(pester)
        async with bus.poll(meter, every=0):
            await meter.write_many({"a": 1, "b": 2, "c": 3}, verify=True)
            await bus.write(1, 1, [4, 5])
            assert await meter.write("a", 1, if_changed=True) == "unchanged"
        group.cancel_scope.cancel()
    seen = steps(line)
    after_unlock = [seen[index + 1] for index, step in enumerate(seen) if step == UNLOCK]
    assert after_unlock == [(6, 0, (9,)), (6, 0, (1,)), (6, 1, (2,)), (6, 1, (4,))]
    assert len(writes(line)) == 10


@virtual
async def test_a_write_is_never_sent_without_its_unlock(locked):
    line = line_of(registers())
    async with rtubus.open_bus(line, echo=False) as bus:
        meter = bus.device(1, locked)
        line.faults.script("exception", code=3)
        with pytest.raises(rtubus.Refused, match="not sent, because the unlock"):
            await meter.write("a", 1)
        line.faults.script("lost_reply", nth=2)
        with pytest.raises(rtubus.OutcomeUnknown):
            await meter.write("a", 2)
        line.faults.script("lost_reply")
        await meter.write("a", 3)
        line.faults.script("exception", nth=2)
        await together(meter.write("a", 4))
    seen = steps(line)
    assert all(seen[index - 1] == UNLOCK for index, step in enumerate(seen) if step != UNLOCK)
    assert [step[2] for step in seen if step != UNLOCK][:3] == [(2,), (3,), (4,)]
    assert not reads(line)
