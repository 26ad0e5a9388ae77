"""The JSON forms of devices, points, statistics and health."""

from collections.abc import Iterable, Mapping
from typing import Any

from rtubus.profiles import Point
from rtubus.schedule.statistics import BusStatistics, UnitStatistics
from rtubus.serve.values import Station

Json = dict[str, Any]


def device(station: Station, statistics: Mapping[str, BusStatistics]) -> Json:
    bus = statistics[station.bus.name]
    return {
        "name": station.name,
        "bus": bus.name,
        "unit": station.device.unit,
        "profile": station.device.profile.name,
        "state": bus.units[station.device.unit].state,
        "polled": list(station.periods),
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
        "choices": [*point.enum.values(), *point.specials.values()],
    }


def unit(unit: UnitStatistics) -> Json:
    polls = [{**vars(poll), "priority": poll.priority.name.lower()} for poll in unit.polls]
    return {**vars(unit), "polls": polls}


def health(stations: Iterable[Station], statistics: Mapping[str, BusStatistics]) -> Json:
    """Of the plant's own devices: a gateway client can ask for a unit that never existed."""
    devices = [device(station, statistics) for station in stations]
    offline = [each for each in devices if each["state"] == "offline"]
    buses = [
        {
            "name": bus.name,
            "connected": bus.connected,
            "port_error": bus.port_error,
            "overloaded": bus.overloaded,
            "offline": [each["name"] for each in offline if each["bus"] == bus.name],
        }
        for bus in statistics.values()
    ]
    states = {each["state"] for each in devices}
    if states == {"offline"} or not any(bus["connected"] for bus in buses):
        status = "down"
    elif any(bus["offline"] or bus["overloaded"] or not bus["connected"] for bus in buses):
        status = "degraded"
    else:
        status = "ok"
    return {"status": status, "buses": buses}
