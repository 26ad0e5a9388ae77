"""Reading many points so that they belong together, and so that "absent" is true."""

from collections.abc import Iterable

from rtubus.controller.identity import BUSY, NOT_READY
from rtubus.controller.parameters import rescaling, with_context
from rtubus.controller.protocol import Controller
from rtubus.errors import BadReply, Refused
from rtubus.profiles import Profile, Raw, Reading, Table

STEADY_TRIES = 4


async def read_confirmed(device: Controller, names: Iterable[str]) -> dict[str, Reading]:
    """Like `read_many`, for devices that say "absent" and "not ready" with one exception code.

    A point counts as absent only if it is refused again between two reads that show the device
    to be ready. If it is not ready, this raises `Refused`.
    """
    readings, profile = dict(await device.read_many(names)), device.profile
    absent = [n for n, each in readings.items() if each.raw is None and _is_ambiguous(profile, n)]
    while absent and (witness := _witness(profile)):
        await _check_ready(device, witness)
        readings |= await device.read_many(absent)
        await _check_ready(device, witness)
        before, absent = absent, [name for name in absent if readings[name].raw is None]
        if absent == before:
            break
    return readings


async def read_steady(
    device: Controller, names: Iterable[str], steady: Iterable[str]
) -> dict[str, Reading]:
    """Read `names`, over many frames, at a time when none of `steady` among them changed."""
    names, steady = list(names), list(steady)
    before = await device.read_many(steady) if steady else {}
    seen: list[dict[str, Reading]] = []
    for _ in range(STEADY_TRIES):
        readings = await read_confirmed(device, names)
        after = await device.read_many(steady) if steady else {}
        moved = [n for n in steady if not before[n].raw == readings[n].raw == after[n].raw]
        if not moved:
            return readings
        seen += before, after
        before = after
    name = moved[0]
    alone = {each[name].raw for each in seen}
    if len(alone) == 1 and len(device.profile.point(name).addresses) > 1:
        # Read with the rest, it came from another of its addresses.
        raise BadReply(
            f"{device.name}: {name} reads differently at addresses that are one parameter on a "
            f"{device.profile.name}, so the device seems to have another register map"
        )
    raise BadReply(f"{device.name}: {name} kept changing while it was read; try again")


async def read_raw_values(device: Controller, names: Iterable[str]) -> dict[str, Raw | None]:
    """Read points and what they depend on, all on one scale."""
    names = with_context(device.profile, names)
    steady = [name for name in rescaling(device.profile) if name in names]
    readings = await read_steady(device, names, steady)
    return {name: reading.raw for name, reading in readings.items()}


async def _check_ready(device: Controller, witness: str) -> None:
    if (await device.read(witness)).raw is None:
        raise Refused(f"{device.name}: {NOT_READY} (exception {BUSY})", BUSY)


def _is_ambiguous(profile: Profile, name: str) -> bool:
    point = profile.point(name)
    return point.table is Table.HOLDING and not profile.absent_when_busy.isdisjoint(point.addresses)


def _witness(profile: Profile) -> str | None:
    """A point that the device gives whenever it is ready."""
    points = map(profile.point, (*profile.default_poll, *profile.points))
    harmless = (point.name for point in points if point.readable and not point.clears_on_read)
    return next((name for name in harmless if not _is_ambiguous(profile, name)), None)
