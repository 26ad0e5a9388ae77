from dataclasses import replace
from datetime import timedelta

import pytest

from rtubus import ConfigError, InvalidValue, NotVerified, Program, Segment
from tests.support.controllers import connected, set_all
from tests.support.lines import writes
from tests.support.virtual import virtual

FIRING = Program(
    time_unit="mm.ss",
    start="u.diG",
    segments=[
        Segment(setpoint=120.5, gradient=2.5, soak=timedelta(seconds=90), band=5, events="10.01"),
        Segment(setpoint=80, soak="45:00"),
    ],
)


@pytest.mark.parametrize(("profile", "number", "first"), [("km5", 2, 0x28A9), ("k", 1, 0x285C)])
@virtual
async def test_a_program_lands_in_its_registers_and_is_ended(profile, number, first):
    async with connected(profile) as (device, controller, _):
        set_all(controller, dP=1, **{f"program{number}.setpoint3": 50})
        await device.programs.write(FIRING, number)
        program = await device.programs.read(number)
        assert (await device.programs.write(program, number)).changes == ()
    words = [controller.peek(first + offset) for offset in range(11)]
    assert words == [1205, 25, 130, 5, 1001, 800, 10000, 4500, 0, 0, -8000 & 0xFFFF]
    assert program.segments == (replace(FIRING.segments[0], soak="01:30"), FIRING.segments[1])
    assert (program.time_unit, program.number) == ("mm.ss", number)


@virtual
async def test_the_current_page_is_used_and_named():
    async with connected("km5") as (device, controller, _):
        controller.set("PAGE", 2)
        report = await device.programs.write(FIRING)
        assert (await device.programs.read()).page == controller.get("PAGE") == 2
    assert "Program 1 on page 2" in str(report)
    assert f"repeats is {controller.get('P1.nE')}" in str(report)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"segments": [*FIRING.segments, Segment(setpoint=301, soak="00:01")]}, "SPHL"),
        ({"segments": [Segment(setpoint=20, soak="00:75")]}, "not a time"),
        ({"segments": FIRING.segments * 3}, "at most 4 segments"),
        ({"repeats": 3}, "no 'repeats'"),
        ({"time_unit": "days"}, "no such choice"),
    ],
)
@virtual
async def test_a_wrong_program_is_refused_whole(change, message):
    async with connected("k") as (device, controller, line):
        controller.set("SPHL", 300)
        with pytest.raises(InvalidValue, match=message):
            await device.programs.write(replace(FIRING, **change))
    assert writes(line) == []


@virtual
async def test_run_hold_and_reset():
    async with connected("km5") as (device, controller, line):
        controller.set("P3.F", "u.diG")
        programs = device.programs
        states = [await programs.run(3), await programs.run(), await programs.hold()]
        states.append(await programs.reset())
    assert [(s.number, s.status) for s in states] == [
        (3, "run"),
        (3, "run"),
        (3, "hold"),
        (3, "reset"),
    ]
    assert [w[2:] for w in writes(line)] == [
        (0x287E, (3,)),
        (0x244, (2,)),
        (0x244, (3,)),
        (0x244, (1,)),
    ]


@virtual
async def test_a_program_under_way_is_not_disturbed_without_force():
    async with connected("km5") as (device, controller, line):
        controller.set("program.status", "hold")
        for call in (device.programs.write(FIRING), device.programs.run(2)):
            with pytest.raises(ConfigError, match="under way"):
                await call
        assert writes(line) == []
        assert (await device.programs.write(FIRING, force=True)).verified


@virtual
async def test_a_start_that_did_not_take_is_an_error():
    async with connected("k") as (device, controller, _):
        controller.set("Pr.F", "u.diG")
        controller.on_request = lambda frame: controller.set("program.status", "reset")
        with pytest.raises(NotVerified, match="status is reset"):
            await device.programs.run()


@virtual
async def test_a_family_without_a_part_says_so_and_sends_nothing():
    async with connected("kx6") as (device, _, line):
        for part in (device.programs, device.timer, device.clock, device.events, device.haccp):
            with pytest.raises(ConfigError, match="the kx6 profile has no"):
                await part.read()
    assert line.requests == []
