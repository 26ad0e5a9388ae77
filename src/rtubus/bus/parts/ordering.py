"""An order of writes that a device accepts."""

from collections.abc import Mapping

from rtubus.bus.parts.held import Held, is_writable, rescaling
from rtubus.profiles import Point, Profile, Raw


def write_order(profile: Profile, wanted: Mapping[str, Raw], held: Held, meant: Held) -> list[str]:
    """Order `wanted` so that each value is legal when its turn comes. One that never is, is left
    out. `held` is the device now, and `meant` the device as it should end up.

    Scales go first and limits before what they bound. Of two limits that bound each other, the
    one that the other's old value permits goes first.
    """
    first = [name for name in rescaling(profile) if name in wanted]
    # A device keeps a setpoint that its limits have moved away from. Such a value can be written
    # again only while the old limits hold.
    stranded = {
        name
        for name, raw in wanted.items()
        if not is_writable(profile.point(name), raw, meant, meant)
    }
    names = dict.fromkeys([*first, *(name for name in wanted if name in stranded), *wanted])
    waiting = {name: profile.point(name) for name in names}
    now, order = dict(held), []

    def waits(point: Point) -> bool:
        limits = (waiting[name] for name in point.bounded_by if name in waiting)
        return point.name not in stranded and any(point.name not in p.bounded_by for p in limits)

    def legal(point: Point) -> bool:
        return is_writable(point, wanted[point.name], meant, now)

    while point := next(filter(legal, sorted(waiting.values(), key=waits)), None):
        now[point.name] = wanted[point.name]
        order.append(point.name)
        del waiting[point.name]
    return order
