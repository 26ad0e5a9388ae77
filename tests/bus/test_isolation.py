"""Whatever goes wrong in one caller's work fails that call, and the bus goes on."""

import asyncio
import threading

import anyio
import pytest
import trio

import rtubus
from rtubus.bus import needs, reading
from rtubus.schedule import planner
from tests.support.lines import collect, controller_line, plain_line, together, writes
from tests.support.maps import line_of, profile_of, registers
from tests.support.virtual import virtual


class Fickle(float):
    """A number that passes the check when the call is made, and fails when its turn comes."""

    broken = False

    def __str__(self):
        if self.broken:
            raise ZeroDivisionError("out of order")
        return "20.0"


@virtual
async def test_a_value_that_cannot_be_encoded_in_its_turn_fails_only_its_own_write():
    line, value = controller_line(), Fickle(20)

    async def spoil():
        value.broken = True

    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        error, _, other = await together(oven.write("SP", value), spoil(), oven.write("SP2", 30))
    assert "nothing was written, because of ZeroDivisionError" in str(error)
    assert isinstance(error.__cause__, ZeroDivisionError)
    assert (other, writes(line)) == ("written", [(1, 6, 7, (300,))])


@virtual
async def test_a_point_that_cannot_be_decoded_costs_a_poll_only_that_point(tmp_path, caplog):
    profile = profile_of(tmp_path, 'name = "a", address = 0', 'name = "b", address = 1')
    object.__setattr__(profile.point("a"), "decode", lambda *arguments: 1 / 0)
    async with (
        rtubus.open_bus(line_of(registers())) as bus,
        bus.poll(bus.device(1, profile), every=1) as stream,
    ):
        readings = await collect(stream, 2.5)
    assert [(each.point, each.quality) for each in readings] == [("a", "error"), ("b", "good")] * 3
    assert caplog.messages == ["unit1 a: the reply cannot be decoded"]


@virtual
async def test_waiting_calls_outlast_caches_that_a_huge_profile_has_flushed():
    line = controller_line(2)

    async def flush():
        for _ in range(100):
            for module in (needs, reading, planner):
                for cached in vars(module).values():
                    getattr(cached, "cache_clear", lambda: None)()
            await anyio.sleep(0.003)

    async with rtubus.open_bus(line) as bus:
        oven, _ = bus.device(1, "km5"), bus.device(2, "km5")
        *results, found, _ = await together(
            oven.write("setpoint", 40, verify=True),
            oven.write("Ab1.latched", True),
            bus.device(0, "km5").write("SP2", 50),
            oven.read_many(["pv", "SPLL"]),
            flush(),
        )
    assert results == ["written"] * 3
    assert [each.quality for each in found.values()] == ["good"] * 2


def run_asyncio(call):
    asyncio.run(call())


@pytest.mark.parametrize("own", ["asyncio", "trio"])
@pytest.mark.parametrize("foreign", [run_asyncio, trio.run])
def test_a_call_from_another_loop_raises_at_once_and_is_not_sent(own, foreign):
    line, errors = controller_line(), []

    async def intrude(bus, oven, stream):
        for call in (
            lambda: bus.read(1, 0),
            lambda: bus.read(1, 1, max_age=60),
            lambda: bus.write(1, 6, [1], priority=rtubus.Priority.URGENT),
            lambda: bus.request(1, b"\x11"),
            lambda: oven.write("SP", 1),
            lambda: oven.batch().__aenter__(),
            lambda: bus.poll(oven).__aenter__(),
            oven.identify,
            stream.batch,
        ):
            try:
                await call()
            except rtubus.Error as error:
                errors.append(error)

    async def main():
        async with rtubus.open_bus(line) as bus:
            oven = bus.device(1, "km5")
            async with bus.poll(oven, ["pv"], every=60) as stream:
                await stream.batch()
                line.clear_log()
                thread = threading.Thread(target=foreign, args=[lambda: intrude(bus, oven, stream)])
                thread.start()
                await anyio.to_thread.run_sync(thread.join)
                await bus.read(1, 1)

    anyio.run(main, backend=own)
    assert len(errors) == 9
    assert all(isinstance(e, RuntimeError) and "rtubus.blocking" in str(e) for e in errors)
    assert len(line.requests) == 1


def test_a_second_loop_on_the_same_thread_is_foreign_too():
    line, loop = plain_line(), asyncio.new_event_loop()
    opened, done = loop.create_future(), asyncio.Event()

    async def hold():
        async with rtubus.open_bus(line) as bus:
            opened.set_result(bus)
            await done.wait()

    task = loop.create_task(hold())
    bus = loop.run_until_complete(opened)
    with pytest.raises(RuntimeError, match="another event loop"):
        asyncio.run(bus.write(1, 0, [1]))
    done.set()
    loop.run_until_complete(task)
    loop.close()
    assert not line.requests


def test_calls_that_fail_at_once_still_let_other_tasks_run():
    line, turns = plain_line(), []
    line.connected = False

    async def main():
        async with rtubus.open_bus(line, wait_for_port=True) as bus:
            asyncio.get_running_loop().call_soon(turns.append, 1)
            with pytest.raises(rtubus.PortLost):
                await bus.read(1, 0)
            assert turns

    asyncio.run(main())
