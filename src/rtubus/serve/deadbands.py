"""Which changes are worth publishing or storing."""

import math
from collections.abc import Sequence

from rtubus.errors import ConfigError
from rtubus.profiles import Kind
from rtubus.serve.hub import Hub
from rtubus.serve.settings import Deadband
from rtubus.serve.values import Entry, Station

ROUNDING = 1e-9


class Deadbands:
    """A *measurement* is a read-only number, or any number that is given a deadband by name.

    Codes, flags, bit masks and settings have no deadband: any change of them matters.
    """

    def __init__(self, hub: Hub, deadbands: Sequence[Deadband]) -> None:
        self._usual = dict(deadbands).get(None, 0.0)
        self._named = {name: amount for name, amount in deadbands if name is not None}
        self._tables: dict[Station, dict[str, float]] = {}
        for name, amount in deadbands:
            if not 0 <= amount < math.inf:
                raise ConfigError(f"a deadband is 0 or more, not {amount:g}")
            if name is not None and not any(_number(each, name) for each in hub.stations.values()):
                raise ConfigError(f"{name!r} has a deadband, but is no number that the plant polls")

    def is_news(self, last: Entry | None, entry: Entry) -> bool:
        if last is None or last.station is not entry.station:
            return True
        old, new = last.reading, entry.reading
        if new.point in entry.station.clearing:  # each reading is a count of its own
            return entry is not last
        if (old.value, old.quality) == (new.value, new.quality):
            return False
        step = self.drift(last, entry)
        return step is None or step >= self._table(entry.station)[new.point] * (1 - ROUNDING)

    def drift(self, last: Entry, entry: Entry) -> float | None:
        """How far a measurement has moved by itself. None for any other change: what a write
        changed is news however small it is."""
        old, new, station = last.reading.value, entry.reading.value, entry.station
        if not (isinstance(old, int | float) and isinstance(new, int | float)):
            return None
        if last.taken < station.written_at or entry.reading.point not in self._table(station):
            return None
        return abs(new - old)

    def forget(self) -> None:
        """After a reload."""
        self._tables.clear()

    def _table(self, station: Station) -> dict[str, float]:
        if (table := self._tables.get(station)) is None:
            point = station.device.profile.point
            usual = (key for key in station.periods if _number(station, key))
            table = {key: self._usual for key in usual if not point(key).writable}
            for name, amount in self._named.items():
                if _number(station, name):
                    table[station.key(name)] = amount
            for key in station.clearing:
                table.pop(key, None)
            self._tables[station] = table
        return table


def _number(station: Station, name: str) -> bool:
    """Whether the device has a polled number of this name."""
    profile = station.device.profile
    polled = name in profile and station.key(name) in station.periods
    return polled and profile.point(name).kind is Kind.NUMBER
