"""Random writes of every kind at once, on a device that refuses any that breaks its rules."""

import random

import anyio
import pytest

import rtubus
from rtubus.sim import Controller, Faults, Line
from tests.support.maps import profile_of
from tests.support.virtual import run_virtual

UNLOCK = "unlock = { address = 30, value = 1234 }"
POINTS = {
    "a": "address = 0",
    "b": "address = 1",
    "only6": "address = 2, write_function = 6",
    "only16": "address = 3, write_function = 16",
    "high": 'address = 4, type = "uint16", field = [8, 15]',
    "low": 'address = 4, type = "uint16", field = [0, 7]',
    "first": "address = 5",
    "second": 'address = 6, type = "int32"',
    "locked": f"address = 8, {UNLOCK}",
    "locked_high": f'address = 9, type = "uint16", field = [8, 15], {UNLOCK}',
    "locked_low": f'address = 9, type = "uint16", field = [0, 7], {UNLOCK}',
}
UNSURE = (rtubus.OutcomeUnknown, rtubus.NotVerified, TimeoutError)


async def exercise(profile, seed):
    """Each point must end with its last sure value, or with a later one whose fate is unknown."""
    draw, calls = random.Random(seed), []
    faults = Faults({"lost_reply": 0.03, "flip": 0.03} if seed % 2 else {}, seed=seed)
    line = Line([device := Controller(1, profile)], baud=38400, faults=faults)
    possible = {name: {device.get(name)} for name in POINTS}

    async def write(name, value):
        calls.append(call := [name, value, None])
        options = {key: draw.random() < 0.4 for key in ("latest", "if_changed", "verify")}
        try:
            with anyio.fail_after(draw.uniform(0, 0.2) if draw.random() < 0.2 else 600):
                call[2] = await meter.write(name, value, priority=draw.randrange(4), **options)
        except (rtubus.Error, TimeoutError) as error:
            call[2] = error

    async with rtubus.open_bus(line, max_wait=600) as bus:
        meter = bus.device(1, profile)
        async with bus.poll(meter, every=0.05), anyio.create_task_group() as group:
            for _ in range(draw.randrange(5, 50)):
                group.start_soon(write, draw.choice(list(POINTS)), draw.randrange(4))
                await anyio.sleep(draw.choice([0.0001, 0.0001, 0.01, 0.1]))
    for name, value, end in calls:
        if end in ("written", "unchanged"):
            possible[name] = {value}
        elif isinstance(end, UNSURE):
            possible[name].add(value)
        elif end != "superseded":
            assert seed % 2 and isinstance(end, rtubus.NoReply | rtubus.BadReply), (seed, end)
    assert all(device.get(name) in possible[name] for name in POINTS), seed


@pytest.fixture
def profile(tmp_path):
    points = (f'name = "{name}", access = "rw", {keys}' for name, keys in POINTS.items())
    return profile_of(tmp_path, *points, keys="write_blocks = [[5, 7]]")


def test_no_write_is_refused_lost_or_overtaken(profile):
    for seed in range(10):
        run_virtual(exercise, profile, seed)
