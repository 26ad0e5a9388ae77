"""A stale dP makes a value ten times too large, so no fault may pair a value with another scale."""

import pytest
import trio

import rtubus
from rtubus import Priority
from rtubus.sim import Controller, Line
from tests.support.lines import together, writes
from tests.support.virtual import virtual


class Oven(Controller):
    """Keeps Pb at 20 degrees when dP is written, by changing its register."""

    def _write(self, function, address, values, now):
        super()._write(function, address, values, now)
        self.set("Pb", 20)


def oven_line():
    oven = Oven(1, "km5")
    oven.set("Pb", 20)
    return Line([oven], baud=38400)


@virtual
async def test_a_late_reply_from_before_a_new_scale_is_not_used_after_it():
    line = oven_line()
    async with rtubus.open_bus(line, timeout=0.1, echo=False) as bus:
        oven = bus.device(1, "km5")
        # The first frame's late reply answers its retry, which goes after the write.
        line.faults.script("late", function=3, delay=0.18)
        line.faults.script("lost_request", function=3, nth=2)
        readings, _ = await together(
            oven.read_many(["Pb", "pv"]), after(0.05, oven.write("dP", 0, priority=Priority.URGENT))
        )
    assert writes(line) == [(1, 6, 0x2801, (0,))]
    assert readings["Pb"].value == 20


@virtual
async def test_a_new_scale_counts_from_its_first_try_though_the_reply_is_lost():
    line = oven_line()
    async with rtubus.open_bus(line, echo=False) as bus:
        oven = bus.device(1, "km5")
        await trio.sleep(1)
        # The write is applied between the read's two frames, and its retry has to wait.
        line.faults.script("lost_reply", function=6)
        line.faults.script("exception", function=6, nth=2)
        readings, _ = await together(
            oven.read_many(["Pb", "pv"]), oven.write("dP", 0, priority=Priority.URGENT)
        )
    assert [request.function for request in line.requests][:4] == [3, 6, 6, 3]
    assert readings["Pb"].value == 20


@virtual
async def test_a_broadcast_is_not_sent_on_a_scale_that_was_written_since_it_was_read():
    line = oven_line()
    async with rtubus.open_bus(line) as bus:
        bus.device(1, "km5")
        with pytest.raises(rtubus.InvalidValue, match="scale"):
            await bus.device(0, "km5").write_many({"dP": 0, "Pb": 30})
    assert writes(line) == [(0, 6, 0x2801, (0,))]


async def after(seconds, call):
    await trio.sleep(seconds)
    return await call
