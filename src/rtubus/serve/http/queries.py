"""The parameters of a request's URL."""

import math
from collections.abc import Callable

from rtubus.errors import InvalidValue
from rtubus.serve.commands import NotFound
from rtubus.serve.http.messages import Request
from rtubus.serve.hub import Hub
from rtubus.serve.values import Entry, Station


def check_query(request: Request, *known: str) -> None:
    """A misspelt `max_age` must not pass an old value off as a fresh one."""
    if unknown := request.query.keys() - known:
        takes = ", ".join(known[:-1]) + " and " * (len(known) > 1) + "".join(known[-1:]) or "none"
        raise InvalidValue(f"there is no parameter {min(unknown)!r}; this route takes {takes}")


def parameter(request: Request, name: str) -> str | None:
    """The last of them, if it is given more than once."""
    return request.query[name][-1] if name in request.query else None


def max_age_of(request: Request) -> float | None:
    if (text := parameter(request, "max_age")) is None:
        return None
    try:
        max_age = float(text)
    except ValueError:
        max_age = math.nan
    if not max_age >= 0:
        raise InvalidValue(f"max_age is a number of seconds, 0 for a fresh value, not {text!r}")
    return max_age


def stations_of(hub: Hub, request: Request) -> list[Station]:
    """Those that `device` asks for, in the plant's order."""
    named = set(map(hub.station, request.query.get("device", ())))
    return [each for each in hub.stations.values() if not named or each in named]


def filter_of(hub: Hub, request: Request) -> Callable[[Entry], bool] | None:
    """Which polled values `device` and `point` ask for, or None for all.

    It goes by names, so it also takes what a reload adds.
    """
    check_query(request, "device", "point")
    if not request.query:
        return None
    devices, points = set(request.query.get("device", ())), set(request.query.get("point", ()))
    stations = stations_of(hub, request)
    for point in points:
        if not any(_key(each, point) in each.periods for each in stations):
            raise NotFound(f"none of these devices polls a point {point!r}")

    def wanted(entry: Entry) -> bool:
        if devices and entry.station.name not in devices:
            return False
        return not points or any(_key(entry.station, p) == entry.reading.point for p in points)

    return wanted


def _key(station: Station, point: str) -> str | None:
    return station.key(point) if point in station.device.profile else None
