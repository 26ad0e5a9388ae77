"""The live table: the latest value of each point, beside the figures of its device and line."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from rich.cells import cell_len
from rich.text import Text

from rtubus.cli import summary
from rtubus.cli.output import printable
from rtubus.plant import Plant
from rtubus.profiles import Quality, Reading
from rtubus.schedule.meter import REFERENCE
from rtubus.schedule.statistics import BusStatistics, UnitStatistics

PAGE_TIME = 4.0
"""Seconds for which each page shows, when the devices do not fit on one."""
BAR = 20
SHADES = {
    "data": "green",
    "framing": "cyan",
    "latency": "blue",
    "silence": "magenta",
    "timeouts": "red",
    "idle": "bright_black",
}
FIGURE_WIDTHS = (4, 4, 6, 4, 6, 9)
LONGEST_CELL = 24

Statistics = Mapping[str, BusStatistics]


class _Place(NamedTuple):
    device: str
    bus: str
    unit: int


class _Row(NamedTuple):
    """One device's values of `points`, or with no place, their heading."""

    points: tuple[str, ...]
    place: _Place | None
    with_figures: bool


class Board:
    """Devices that poll the same points share a heading. Points that find no room beside it
    continue under another, and rows that find none go to further pages."""

    def __init__(self, plant: Plant) -> None:
        self._latest: dict[tuple[str, str], Reading] = {}
        self._faulty: dict[tuple[str, str], Quality] = {}
        self._groups: defaultdict[tuple[str, ...], list[_Place]] = defaultdict(list)
        for bus in plant.buses:
            for device in bus.devices:
                points = dict.fromkeys(point for poll in device.polls for point in poll.points)
                if points:
                    self._groups[tuple(points)].append(_Place(device.name, bus.name, device.unit))
        longest = max((cell_len(device.name) for device in plant.devices), default=0)
        self._name_width = min(max(longest, len("device")), LONGEST_CELL)
        # Columns only ever widen, so that the table holds still.
        self._widths = {p: max(cell_len(p), 5) for points in self._groups for p in points}
        self._figure_widths = list(FIGURE_WIDTHS)

    def update(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            key = reading.device, reading.point
            self._latest[key] = reading
            if reading.quality in (Quality.GOOD, Quality.OFFLINE):
                self._faulty.pop(key, None)
            else:
                self._faulty[key] = reading.quality
            if reading.quality is not Quality.GOOD or len(str(reading.value)) > 5:
                self._widen(reading)

    def render(self, statistics: Statistics, width: int, height: int) -> Text:
        """At most `height` lines of at most `width` cells."""
        top = [*_buses(statistics, max(height // 8, 1)), *self._troubles(statistics)]
        pages = self._pages(width, max(height - len(top) - 1, 2))
        elapsed = max(bus.elapsed for bus in statistics.values())
        number = int(elapsed / PAGE_TIME) % len(pages)
        cells = [self._cells(row, statistics) for row in pages[number]]
        rows = [self._line(row, each) for row, each in zip(pages[number], cells, strict=True)]
        page = f"page {number + 1}/{len(pages)}. " if len(pages) > 1 else ""
        lines = [*top, *rows, Text(page + summary.LEGEND, "dim")][:height]
        for line in lines:
            line.truncate(width, overflow="ellipsis")
        return Text("\n").join(lines)

    def _widen(self, reading: Reading) -> None:
        needed = min(cell_len(_value(reading)), LONGEST_CELL)
        self._widths[reading.point] = max(self._widths[reading.point], needed)

    def _troubles(self, statistics: Statistics) -> Iterator[Text]:
        """What needs attention, whichever page it is on."""
        units = [unit for bus in statistics.values() for unit in bus.units.values()]
        for title, names in {
            "offline": [unit.name for unit in units if unit.state == "offline"],
            "without a value": [f"{d} {p} ({quality})" for (d, p), quality in self._faulty.items()],
            "behind": [unit.name for unit in units if any(map(summary.is_behind, unit.polls))],
        }.items():
            if names:
                yield Text(f"{len(names)} {title}: {', '.join(names[:50])}", "yellow")

    def _pages(self, width: int, height: int) -> list[list[_Row]]:
        pages: list[list[_Row]] = [[]]
        for points, places in self._groups.items():
            for index, part in enumerate(self._parts(points, width)):
                heading = _Row(part, None, index == 0)
                if len(pages[-1]) + 2 > height:
                    pages.append([])
                pages[-1].append(heading)
                for place in places:
                    if len(pages[-1]) >= height:
                        pages.append([heading])
                    pages[-1].append(heading._replace(place=place))
        return pages

    def _parts(self, points: tuple[str, ...], width: int) -> Iterator[tuple[str, ...]]:
        """The points, cut into as many rows as the terminal's width takes."""
        whole = width - self._name_width
        room = whole - sum(self._figure_widths) - len(self._figure_widths) - 2
        part: list[str] = []
        for point in points:
            if self._widths[point] + 1 > room and (part or room < whole):
                yield tuple(part)
                part, room = [], whole
            part.append(point)
            room -= self._widths[point] + 1
        yield tuple(part)

    def _cells(self, row: _Row, statistics: Statistics) -> list[Text]:
        if row.place is None:
            names = ("device", *row.points, *summary.DEVICE_COLUMNS * row.with_figures)
            return [Text(name, "bold") for name in names]
        device, bus, unit = row.place
        cells = [Text(device)]
        for point in row.points:
            reading = self._latest.get((device, point))
            good = reading is None or reading.quality is Quality.GOOD
            cells.append(Text(_value(reading), "" if good else "red"))
        if row.with_figures:
            for index, cell in enumerate(_figures(statistics[bus].units[unit])):
                self._figure_widths[index] = max(self._figure_widths[index], len(cell))
                cells.append(cell)
        return cells

    def _line(self, row: _Row, cells: list[Text]) -> Text:
        widths = [self._widths[point] for point in row.points]
        widths += self._figure_widths * row.with_figures
        line, *rest = cells
        line.truncate(self._name_width, overflow="ellipsis", pad=True)
        line = Text().append_text(line)
        for index, (cell, width) in enumerate(zip(rest, widths, strict=True)):
            cell.truncate(width, overflow="ellipsis")
            line.append(" |" * (index == len(row.points)), "dim")
            line.append(" " * (width + 1 - cell.cell_len)).append_text(cell)
        return line


def _value(reading: Reading | None) -> str:
    if reading is None:
        return "-"
    return printable(reading.value) if reading.quality is Quality.GOOD else reading.quality.value


def _figures(unit: UnitStatistics) -> list[Text]:
    reads = unit.reads
    slow = (reads.p99 or 0) > (unit.window or REFERENCE)
    worrying = {
        "p99": slow,
        "late": reads.late,
        "errors": unit.errors,
        "period": any(map(summary.is_behind, unit.polls)),
    }
    cells = zip(summary.DEVICE_COLUMNS, summary.device_figures(unit), strict=True)
    return [Text(cell, "yellow" if worrying.get(column) else "") for column, cell in cells]


def _buses(statistics: Statistics, most: int) -> Iterator[Text]:
    """Two lines for each bus; of too many, for those that are down or busiest."""
    buses = list(statistics.values())
    if len(buses) > most:
        buses.sort(key=lambda bus: (bus.connected, -round(bus.load, 2)))
    for bus in buses[:most]:
        shares = summary.time_split(bus)
        line = Text().append(bus.name, "bold").append(" ")
        if bus.connected:
            line.append_text(_bar(shares)).append(" overloaded" * bus.overloaded, "red")
            line.append(f" {summary.line_figures(bus)}")
        else:
            line.append(printable(bus.port_error).removeprefix(f"{bus.name}: "), "red")
        yield line
        yield Text("  ").join(Text(f"{use} {shares[use]:.0%}", SHADES[use]) for use in SHADES)
    if rest := buses[most:]:
        down = sum(not bus.connected for bus in rest)
        load = max(bus.load for bus in rest)
        yield Text(f"and {len(rest)} more: {down} down, load up to {load:.0%}", "dim")


def _bar(shares: Mapping[str, float]) -> Text:
    bar, reached = Text(), 0.0
    for use, shade in SHADES.items():
        reached += shares[use]
        bar.append(("." if use == "idle" else "#") * (round(reached * BAR) - len(bar)), shade)
    return bar
