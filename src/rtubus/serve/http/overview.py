"""`/api/overview`: what the status page shows.

Every device is judged here, and only the worst that match the filter are sent with their values.
So the answer stays small however large the plant is.
"""

import time
from collections import Counter
from typing import NamedTuple

import anyio

from rtubus.errors import InvalidValue
from rtubus.schedule.statistics import BusStatistics, UnitStatistics
from rtubus.serve.commands import to_json
from rtubus.serve.http import troubles, views
from rtubus.serve.http.messages import Request, Response
from rtubus.serve.http.queries import check_query, parameter
from rtubus.serve.http.troubles import Trouble
from rtubus.serve.http.views import Json
from rtubus.serve.hub import Hub
from rtubus.serve.pacing import SNAPSHOT_LIFE, paced
from rtubus.serve.values import Entry, Station

USUAL_ROWS, MOST_ROWS = 50, 1000
DEVICES_A_SECOND = 500
"""Latencies and error counts are costly to gather, so a larger plant's are gathered less often.
States, alarms and values are always current."""


class Row(NamedTuple):
    """`station` is None for a unit that only gateway clients know. `troubles` has the worst first,
    and `tone` is "bad", "warn", "ok", or "unknown" for one that has not been heard."""

    name: str
    bus: str
    number: int
    station: Station | None
    unit: UnitStatistics | None
    troubles: list[Trouble]
    tone: str

    @property
    def profile(self) -> str:
        return self.station.device.profile.name if self.station else ""

    def matches(self, words: list[str]) -> bool:
        said = " ".join(f"{each.title} {each.detail}" for each in self.troubles)
        state = {"ok": "online", "warn": "online warning", "bad": "fault"}.get(self.tone, "unheard")
        text = f"{self.name} {self.bus} {self.profile} {state} {said}".casefold()
        return all(word in text for word in words)


class Overview:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._judged = hub.recent(self._judge)

    async def get(self, request: Request) -> Response:
        check_query(request, "device", "filter", "limit")
        limit = parameter(request, "limit") or str(USUAL_ROWS)
        if not (
            limit.isascii() and limit.isdecimal() and len(limit) < 9 and int(limit) <= MOST_ROWS
        ):
            raise InvalidValue(f"limit is a whole number up to {MOST_ROWS}")
        summary, rows = await self._judged.get()
        if (name := parameter(request, "device")) is not None:
            station = self._hub.station(name)
            rows = [row for row in rows if row.name == name and row.station]
            summary = summary | {"units": self._units(station)}
        if words := list(dict.fromkeys((parameter(request, "filter") or "").casefold().split())):
            kept = await paced(lambda row: row.matches(words), rows)
            rows = [row for row, matches in zip(rows, kept, strict=True) if matches]
        shown = await paced(self._row, rows[: int(limit)])
        return Response(to_json({**summary, "matching": len(rows), "devices": shown}))

    async def _judge(self) -> tuple[Json, list[Row]]:
        hub = self._hub
        await hub.catch_up()
        counted = await hub.statistics.get(max(len(hub.stations) / DEVICES_A_SECOND, SNAPSHOT_LIFE))
        loads = {name: each.load() for name, each in hub.loads.items()}
        lines = await paced(
            lambda line: (line, self._judge_line(line, counted.get(line.name, line))),
            hub.lines().values(),
        )
        rows = [row for _, own in lines for row in own]
        tones = Counter(row.tone for row in rows)
        stations = [row.station for row in rows if row.station]
        summary = {
            "time": round(time.time(), 3),
            "total": len(rows),
            "faults": tones["bad"],
            "warnings": tones["warn"],
            "unheard": sum(each.online is None and bool(each.periods) for each in stations),
            "unwatched": sum(bool(each.unpolled_alarms) for each in stations),
            "components": views.components(hub),
            "lines": [
                {
                    "name": line.name,
                    "port": line.port,
                    "baud": line.baud,
                    "connected": line.connected,
                    "port_error": line.port_error,
                    "overloaded": line.overloaded,
                    "load": loads[line.name]._asdict(),
                    "devices": [row.name for row in own],
                    "tones": "".join(row.tone[0] for row in own),
                }
                for line, own in lines
            ],
        }
        # Healthy devices tie, and so keep their places from one second to the next.
        return summary, sorted(rows, key=lambda row: -row.troubles[0].rank if row.troubles else 0)

    def _judge_line(self, line: BusStatistics, counted: BusStatistics) -> list[Row]:
        """`counted` is the same line with its units, perhaps some seconds ago."""
        stations, now, rows = self._hub.stations_on(line.name), anyio.current_time(), []
        names = views.unit_names(self._hub, counted)
        # A gateway client can ask for a unit that never existed.
        heard = {number for number, unit in counted.units.items() if unit.replies}
        for number in sorted(heard | stations.keys()):
            station, unit = stations.get(number), counted.units.get(number)
            state = station.device.state if station else counted.units[number].state
            if state == "offline":
                found = [troubles.SILENT if line.connected else troubles.PORT_LOST]
            else:
                found = troubles.of_values(station, now) if station else []
                found = sorted(found + (troubles.of_exchanges(unit) if unit else []), reverse=True)
            if found:
                tone = "bad" if found[0].rank >= troubles.FAULT else "warn"
            else:
                tone = "ok" if state == "online" else "unknown"
            name = station.name if station else names[number]
            rows.append(Row(name, line.name, number, station, unit, found, tone))
        return rows

    def _row(self, row: Row) -> Json:
        now, station = anyio.current_time(), row.station
        return {
            "name": row.name,
            "bus": row.bus,
            "unit": row.number,
            "profile": row.profile,
            "tone": row.tone,
            "troubles": [{"title": each.title, "detail": each.detail} for each in row.troubles],
            "unpolled_alarms": station.unpolled_alarms if station else [],
            "latency": _latency(row.unit) if row.unit else None,
            "values": [self._value(entry, now) for entry in station.polled()] if station else [],
        }

    def _units(self, station: Station) -> dict[str, str]:
        points, unit_of = station.device.profile.points.values(), self._hub.engineering_units.of
        return {point.name: unit for point in points if (unit := unit_of(station, point))}

    def _value(self, entry: Entry, now: float) -> Json:
        reading = entry.reading
        point = entry.station.device.profile.point(reading.point)
        meaning = "" if reading.raw is None else point.meaning(reading.raw)
        return entry.as_json(now) | {
            "unit": self._hub.engineering_units.of(entry.station, point),
            "text": str(reading.value),  # in JavaScript, 4.0 would lose its decimal
            "meaning": meaning,
            "alarms": entry.alarms() if reading.point in entry.station.alarm_points else None,
        }


def _latency(unit: UnitStatistics) -> Json:
    """That of its reads, unless its writes are late and slower."""
    writes = bool(unit.writes.late) and (unit.writes.p99 or 0) > (unit.reads.p99 or 0)
    latency = unit.writes if writes else unit.reads
    return {
        "of": "writes" if writes else "reads",
        "window": unit.window or troubles.REFERENCE_WINDOW,
        "p50": latency.p50,
        "p99": latency.p99,
        "max": latency.max,
    }
