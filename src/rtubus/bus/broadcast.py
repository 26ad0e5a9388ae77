"""A broadcast by name, which must mean the same to every device that obeys it."""

from rtubus.bus.calls import Calls
from rtubus.bus.raw_writing import check_registers
from rtubus.bus.writing import Requirements, WriteOptions, function_for
from rtubus.errors import Error, InvalidValue, restate
from rtubus.profiles import Point, Profile, Table
from rtubus.schedule.planner import Span
from rtubus.schedule.unit import Samples, Unit
from rtubus.schedule.writes.write import Write


def broadcast_write(
    calls: Calls,
    everyone: Unit,
    profile: Profile,
    listeners: list[tuple[Unit, Profile]],
    name: str,
    value: object,
    options: WriteOptions,
    what: str,
) -> Write:
    """Once it has its place among the writes, it reads from each listener the scale and the
    limits that the value depends on. `what` begins the message if those refuse the value."""
    point = profile.point(name)
    point.check(value)
    options.check(point)
    if not profile.broadcast:
        raise InvalidValue(f"{profile.name} devices do not obey broadcasts")
    if options.if_changed or options.verify:
        raise InvalidValue("a broadcast cannot be read back, so it cannot be compared")
    if point.selector and not listeners:
        raise InvalidValue(f"its scale depends on {point.selector}: declare the devices first")
    _check_stands_alone(point)
    address = _common_address(point, name, listeners)
    for _, other in listeners:
        _check_stands_alone(other.point(name))
    began = calls.runner.now()
    words = (0,) * point.width if listeners else point.encode(value)

    async def prepare() -> None:
        nonlocal words
        for index, (unit, other) in enumerate(listeners):
            theirs = other.point(name)
            requirements = Requirements(unit, other, [theirs])
            samples = await calls.read(unit, requirements.needs, calls.runner.writes.urgency)
            try:
                encoded = theirs.encode(value, requirements.context(samples))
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

    coils, function = point.table is Table.COIL, function_for(profile, point)
    if function is None and not coils and point.width == 1:
        function = profile.write_function
    span = Span(address, address + point.width)
    write = options.make(everyone, span, build, coils=coils, function=function, prepare=prepare)
    check_registers((other for _, other in listeners), write, options)
    return write


def _check_stands_alone(point: Point) -> None:
    if point.mask:
        what = "one bit" if point.bit is not None else "a field"
        raise InvalidValue(
            f"{what} cannot be broadcast: the rest of its register differs by device"
        )
    if point.block:
        raise InvalidValue("it cannot be broadcast: the rest of its block differs by device")
    if point.unlock:
        raise InvalidValue("it cannot be broadcast: nothing would show that the unlock arrived")


def _common_address(point: Point, name: str, listeners: list[tuple[Unit, Profile]]) -> int:
    def dissenters(address: int) -> list[str]:
        return [
            f"{unit.name} ({other.name})"
            for unit, other in listeners
            if name not in other
            or other.point(name).table is not point.table
            or other.point(name).width != point.width
            or address not in other.point(name).write_addresses
        ]

    address = min(point.write_addresses, key=lambda address: len(dissenters(address)))
    if others := dissenters(address):
        raise InvalidValue(
            f"not broadcast: address 0x{address:04X} means something else to {', '.join(others)}"
        )
    return address
