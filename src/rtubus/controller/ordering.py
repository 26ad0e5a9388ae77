"""An order of writes that a device accepts, and that leaves no program or event half changed."""

from collections.abc import Mapping

from rtubus.controller.groups import Group
from rtubus.controller.parameters import RawValues, is_writable, rescaling
from rtubus.profiles import Point, Profile, Raw


def write_order(
    profile: Profile, wanted: Mapping[str, Raw], present: RawValues, meant: RawValues
) -> list[str]:
    """Order `wanted` so that each value is legal when its turn comes. One that never is, is left
    out. `present` is the device now, and `meant` the device as it should end up.

    Scales go first and limits before what they bound. Of two limits that bound each other, the
    one that the other's old value permits goes first.
    """
    first = [name for name in rescaling(profile) if name in wanted]
    # A device keeps a setpoint that its limits have moved away from. Such a value can be written
    # again only while the old limits apply.
    stranded = {
        name
        for name, raw in wanted.items()
        if not is_writable(profile.point(name), raw, meant, meant)
    }
    names = dict.fromkeys([*first, *(name for name in wanted if name in stranded), *wanted])
    waiting = {name: profile.point(name) for name in names}
    now, order = dict(present), []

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


def place_switch(order: list[str], group: Group, *, going_off: bool) -> None:
    """Move the group's switch before its other members if it goes off, and else after them."""
    if group.switch is not None and group.switch in order:
        places = [index for index, name in enumerate(order) if name in group.members]
        order.remove(group.switch)
        order.insert(places[0] if going_off else places[-1], group.switch)
