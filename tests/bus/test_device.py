"""Named values: right scale, safe writes, checksums and broadcasts."""

import anyio
import pytest

import rtubus
from rtubus.sim import Controller, Line, RawDevice
from tests.support.lines import controller_line, declare, plain_line, reads, together, writes
from tests.support.virtual import virtual

CHECKSUM = 0x0500


def addresses(line):
    return [address for _, _, address, _ in writes(line)]


@virtual
async def test_a_reading_has_its_scale_from_the_same_frame():
    line = Line([RawDevice(1, holding={1: 1805, 2: 1})])
    async with rtubus.open_bus(line, name="ovens") as bus:
        oven = bus.device(1, "km5", name="oven")
        first = await oven.read("PV")
        line.devices[0].holding |= {1: 181, 2: 0}
        second = await oven.read("pv")
        line.devices[0].holding[1] = 10000
        broken = await oven.read("pv")
    assert first == rtubus.Reading("ovens", "oven", "PV", 180.5, "good", 1805, first.time)
    assert second.value == 181
    assert (broken.value, broken.quality) == (None, "overrange")
    assert reads(line) == [(1, 1, 2)] * 3


@virtual
async def test_a_value_is_not_scaled_by_a_dp_from_before_our_own_change_of_it():
    holding = {2: 1, 0x2801: 1, 0x283B: 500}

    class Rescaling(RawDevice):
        def _write(self, function, address, values, now):
            self.holding |= {2: 0, 0x2801: 0, 0x283B: 50}

    async def change_scale():
        await anyio.sleep(0.045)
        await bus.write(1, 0x2801, [0], priority=rtubus.Priority.URGENT)

    line = Line([Rescaling(1, holding=holding)])
    async with rtubus.open_bus(line, echo=False) as bus:
        reading, _ = await together(bus.device(1, "km5").read("Pb"), change_scale())
    assert [request.function for request in line.requests][:3] == [3, 6, 3]
    assert reading.value == 50


@virtual
async def test_the_scale_and_the_limits_are_read_afresh_before_each_write():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await oven.write("setpoint", 50)
        line.devices[0].set("dP", 0)
        line.devices[0].set("SPHL", 100)
        await oven.write("setpoint", 50)
        with pytest.raises(rtubus.InvalidValue, match="100"):
            await oven.write("setpoint", 101)
    assert [values for *_, values in writes(line)] == [(500,), (50,)]


@virtual
async def test_nothing_is_written_when_the_scale_cannot_be_read():
    line = Line([RawDevice(1, holding={0x284C: 0})])
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.Refused, match="without dP"):
            await bus.device(1, "km5").write("setpoint", 50)
    assert not writes(line)


@pytest.mark.parametrize(
    "call",
    [
        lambda bus, oven: oven.write("pv", 1),
        lambda bus, oven: oven.write_many({"SP": 1, "SP2": float("nan")}),
        lambda bus, oven: oven.write("Add", 5),
        lambda bus, oven: bus.write(1, 19, [-481]),
        lambda bus, oven: bus.write(0, 0x2860, [0, 5]),
        lambda bus, oven: bus.write(1, 6, [65536]),
        lambda bus, oven: bus.write(1, 6, [1.5]),
        lambda bus, oven: bus.write(1, 6, []),
        lambda bus, oven: bus.write(1, 6, [1, 2], function=6),
        lambda bus, oven: bus.write(1, 6, [1], table="input"),
        lambda bus, oven: bus.read(0, 1),
        lambda bus, oven: bus.read(256, 1),
        lambda bus, oven: bus.read(1, 0xFFFF, 2),
        lambda bus, oven: bus.read(1, 0, 126),
        lambda bus, oven: bus.read(1, 0, priority="soon"),
        lambda bus, oven: bus.request(1, b"\x06\x00\x13\xfe\x1f"),
    ],
)
@virtual
async def test_an_illegal_call_sends_nothing(call):
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.InvalidValue):
            await call(bus, bus.device(1, "km5"))
        await anyio.sleep(1)
    assert not line.requests


@virtual
async def test_force_allows_a_dangerous_write():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        await bus.device(1, "km5").write("trSP", "nonE", force=True)
    assert writes(line) == [(1, 6, 0x2863, (0,))]


@virtual
async def test_a_unit_cannot_be_two_kinds_of_device():
    async with rtubus.open_bus(plain_line()) as bus:
        bus.device(1, "km5")
        with pytest.raises(rtubus.ConfigError, match="already declared as km5"):
            bus.device(1, "x34")


@virtual
async def test_write_many_stops_at_a_failure_and_says_what_was_written():
    line = controller_line(1, "x34", baud=9600)
    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34", name="room")
        with pytest.raises(rtubus.InvalidValue) as error:
            await room.write_many({"S.HS": 50, "SP": 60, "r.d": 2})
    assert "Written before it: room S.HS. Not sent: room r.d" in str(error.value)
    assert addresses(line) == [0x2801, CHECKSUM]


@virtual
async def test_the_x34_gets_one_word_at_a_time_and_one_checksum():
    line = controller_line(1, "x34", baud=9600)
    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34")
        await bus.write(1, 0x282A, [10, 20])
        await together(room.write("r.d", 1), room.write("r.Ed", 2))
        async with room.batch():
            await room.write("r.d", 3)
            await room.write("r.Ed", 4)
        await bus.write(1, 0x280, [0])
        await room.write("r.d", 3, if_changed=True)
    assert addresses(line) == [0x282A, 0x282B, CHECKSUM] * 3 + [0x280]
    assert {function for _, function, _, _ in writes(line)} == {6}


@virtual
async def test_the_checksum_follows_a_batch_that_is_cancelled_with_its_bus():
    line = controller_line(1, "x34", baud=9600)
    with anyio.move_on_after(0.2):
        async with rtubus.open_bus(line) as bus:
            room = bus.device(1, "x34")
            async with room.batch():
                for step in range(100):
                    await room.write("r.d", step / 10)
    assert addresses(line)[-2:] == [0x282A, CHECKSUM]
    assert addresses(line).count(CHECKSUM) == 1


@virtual
async def test_a_checksum_that_cannot_be_written_is_reported_and_stays_owed():
    line = controller_line(1, "x34", baud=9600)
    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34")
        with pytest.raises(rtubus.OutcomeUnknown, match="checksum"):
            async with room.batch():
                await room.write("r.d", 1)
                line.devices[0].online = False
        line.devices[0].online = True
        await anyio.sleep(20)
        assert [write.address for write in line.devices[0].writes] == [0x282A, CHECKSUM]


def mixed_line():
    families = ["km5", "k", "x34"]
    return Line([Controller(unit, family) for unit, family in enumerate(families, start=1)])


@virtual
async def test_a_broadcast_by_name_goes_where_every_listener_has_that_point():
    line = mixed_line()
    async with rtubus.open_bus(line) as bus:
        for unit, family in enumerate(["km5", "k", "x34"], start=1):
            bus.device(unit, family)
        everyone = bus.device(0, "km5")
        await everyone.write("setpoint", 21.5)
        with pytest.raises(rtubus.InvalidValue, match=r"something else to unit2 \(k\)"):
            await everyone.write("Pb", 5)
    assert writes(line) == [(0, 6, 6, (215,))]


@virtual
async def test_a_broadcast_by_name_is_refused_when_scales_differ_or_are_unknown():
    line = controller_line(2)
    line.devices[1].set("dP", 0)
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.InvalidValue, match="declare"):
            await bus.device(0, "km5").write("setpoint", 21)
        declare(bus, line)
        with pytest.raises(rtubus.InvalidValue, match=r"\[210\].*\[21\]"):
            await bus.device(0, "km5").write("setpoint", 21)
    assert not writes(line)


@virtual
async def test_a_value_is_not_written_before_a_scale_that_would_change_it():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        [oven] = declare(bus, line)
        with pytest.raises(rtubus.InvalidValue, match="put dP first"):
            await oven.write_many({"setpoint": 150, "dP": 0})
        assert not line.requests
        await oven.write_many({"dP": 0, "setpoint": 150})
        assert (await oven.read("setpoint")).value == 150


@pytest.mark.parametrize("values", [b"\x07\x0d", {3: 40}, {40, 41}])
@virtual
async def test_bytes_a_dict_or_a_set_are_not_taken_for_register_values(values):
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.InvalidValue, match="list of whole numbers"):
            await bus.write(1, 3, values)
    assert not line.requests
