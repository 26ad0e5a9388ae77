"""The JSON forms of devices, points, statistics and health."""

from typing import Any

from rtubus.profiles import Kind, Point
from rtubus.schedule.statistics import BusStatistics, UnitStatistics
from rtubus.serve.hub import Hub
from rtubus.serve.values import Station

Json = dict[str, Any]


def device(station: Station) -> Json:
    return {
        "name": station.name,
        "bus": station.bus.name,
        "unit": station.device.unit,
        "profile": station.device.profile.name,
        "state": station.device.state,
        "polled": list(station.periods),
        "alarms": station.alarms(),
    }


def point(point: Point) -> Json:
    return {
        "name": point.name,
        "other_names": point.other_names,
        "description": point.description,
        "kind": point.kind,
        "unit": point.unit,
        "table": point.table,
        "address": next(iter(point.addresses), point.write_address),
        "readable": point.readable,
        "writable": point.writable,
        "dangerous": point.dangerous,
        "clears_on_read": point.clears_on_read,
        "choices": [*point.enum.values(), *point.specials.values()],
        "alarm_bits": _alarm_bits(point),
    }


def _alarm_bits(point: Point) -> dict[str, str]:
    bits = point.bits if point.kind is Kind.BITS else [0] if point.kind is Kind.BOOL else []
    return {str(bit): alarm for bit in bits for alarm in point.active_alarms(1 << bit)}


def unit(unit: UnitStatistics) -> Json:
    polls = [{**vars(poll), "priority": poll.priority.name.lower()} for poll in unit.polls]
    return {**vars(unit), "polls": polls}


def unit_names(hub: Hub, bus: BusStatistics) -> dict[int, str]:
    """A name for each unit of the bus, no two alike. One that only a gateway client has asked for
    goes by its number, as in unit9, which a device of the plant may be called too."""
    stations = hub.stations_on(bus.name)
    names = {number: stations[number].name for number in bus.units if number in stations}
    for number in bus.units.keys() - names.keys():
        name = f"unit{number}"
        while name in names.values():
            name += " (undeclared)"
        names[number] = name
    return names


def components(hub: Hub) -> list[Json]:
    return [
        {"name": name, "problem": each.problem, "summary": each.summary}
        for name, each in hub.conditions().items()
    ]


def health(hub: Hub) -> Json:
    """Of the plant's own devices: a gateway client can ask for a unit that never existed."""
    buses: list[Json] = [
        {
            "name": name,
            "connected": bus.connected,
            "port_error": bus.port_error,
            "overloaded": bus.overloaded,
            "offline": [
                each.name
                for each in hub.stations_on(name).values()
                if each.device.state == "offline"
            ],
            "unreadable": [
                each.name for each in hub.stations_on(name).values() if each.is_unreadable()
            ],
        }
        for name, bus in hub.lines().items()
    ]
    offline, others = sum(len(bus["offline"]) for bus in buses), components(hub)
    if 0 < offline == len(hub.stations) or not any(bus["connected"] for bus in buses):
        status = "down"
    elif (
        offline
        or any(bus["overloaded"] or bus["unreadable"] or not bus["connected"] for bus in buses)
        or any(each["problem"] is not None for each in others)
    ):
        status = "degraded"
    else:
        status = "ok"
    return {"status": status, "buses": buses, "components": others}
