"""A broadcast by name, which must mean the same to every device that obeys it."""

from rtubus.bus.calls import Calls, restate
from rtubus.bus.selection import need_of
from rtubus.bus.writing import Options, context_of, raw_writes
from rtubus.errors import Error, InvalidValue
from rtubus.profiles import Point, Profile
from rtubus.schedule.unit import Samples, Unit
from rtubus.schedule.write import Write


def broadcast_write(
    calls: Calls,
    everyone: Unit,
    profile: Profile,
    declared: list[tuple[Unit, Profile]],
    name: str,
    value: object,
    options: Options,
    what: str,
) -> Write:
    """Once it has its place among the writes, it reads from each listener the scale and the
    limits that the value depends on. `what` begins the message if those refuse the value."""
    point = profile.point(name)
    point.check(value)
    options.check(point)
    if not profile.broadcast:
        raise InvalidValue(f"{profile.name} devices do not obey broadcasts")
    if point.bit is not None:
        raise InvalidValue(
            "one bit cannot be broadcast: the rest of its register differs by device"
        )
    listeners = [(unit, other) for unit, other in declared if other.broadcast]
    if point.selector and not listeners:
        raise InvalidValue(f"its scale depends on {point.selector}: declare the devices first")
    address = _common_address(point, name, listeners)

    began = calls.runner.now()
    words = (0,) * point.width if listeners else point.encode(value)
    profiles = [other for _, other in listeners]
    write = raw_writes(everyone, profiles, point.table, address, words, None, options)[0]

    async def prepare() -> None:
        nonlocal words
        for index, (unit, other) in enumerate(listeners):
            theirs = other.point(name)
            needs = frozenset(need_of(other.point(required)) for required in theirs.requires)
            samples = await calls.read(unit, needs, calls.runner.scheduler.writes.urgency)
            try:
                encoded = theirs.encode(value, context_of(theirs, other, samples))
            except Error as error:
                text = f"{what}: not broadcast, because of {unit.name}: {error}"
                raise restate(error, text) from None
            if index and encoded != words:
                raise InvalidValue(
                    f"{what}: not broadcast: {value!r} is {list(words)} in the registers of "
                    f"{listeners[0][0].name} but {list(encoded)} in those of {unit.name}"
                )
            words = encoded

    def build(samples: Samples) -> tuple[int, ...]:
        for unit, other in listeners:
            if other.point(name).selector and unit.rescaled_at > began:
                raise InvalidValue(
                    f"not broadcast: the scale of {unit.name} was written after it was read; "
                    "write the value again"
                )
        return words

    write.prepare, write.build = prepare, build
    return write


def _common_address(point: Point, name: str, listeners: list[tuple[Unit, Profile]]) -> int:
    def dissenters(address: int) -> list[str]:
        return [
            f"{unit.name} ({other.name})"
            for unit, other in listeners
            if name not in other
            or other.at(point.table, address) is not other.point(name)
            or address not in other.point(name).write_addresses
        ]

    address = min(point.write_addresses, key=lambda address: len(dissenters(address)))
    if others := dissenters(address):
        raise InvalidValue(
            f"not broadcast: address 0x{address:04X} means something else to {', '.join(others)}"
        )
    return address
