"""The Prometheus text format.

It is written here, a few devices at a time, because a client library renders everything in one
call, and at 500 devices that would keep the lines waiting.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import chain

import anyio

from rtubus.profiles import Quality
from rtubus.schedule.statistics import BusStatistics, UnitStatistics
from rtubus.serve.hub import Hub
from rtubus.serve.pacing import Recent, paced
from rtubus.serve.values import Station

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

HELP = {
    "value": "A polled value. Absent unless it is good, current and a number.",
    "value_good": "1 if a polled value is good and current, and otherwise 0.",
    "value_age_seconds": "The time since a polled point's latest reading.",
    "bus_up": "1 while the port is open.",
    "bus_load_ratio": "The share of the last five seconds or so that the line was not idle.",
    "bus_overloaded": "1 while a full line makes polls miss their periods.",
    "bus_queued_calls": "Reads and writes that wait for the line.",
    "bus_time_seconds_total": "Where the line's time went. The rest was idle.",
    "bus_transactions_total": "Exchanges on the line.",
    "bus_reopens_total": "Times that the port was opened again.",
    "bus_noise_bytes_total": "Bytes that were part of no valid frame.",
    "bus_stray_frames_total": "Valid frames that answered nothing.",
    "device_up": "1 while the device answers. Absent until it has been heard or missed.",
    "device_requests_total": "Requests sent to the device.",
    "device_retries_total": "Requests that were repeats.",
    "device_errors_total": "Failed tries, by kind.",
    "device_missed_periods_total": "Poll periods that passed with no reading.",
    "device_window_seconds": "The time within which a reply should start.",
    "device_window_breaches_total": "Replies that began after a window that applies to them.",
    "device_latency_seconds": "From the end of a request to the start of its reply.",
    "gateway_replies_total": "Modbus TCP replies, by where they came from.",
    "writes_total": "Writes that clients asked for, by door and outcome.",
}
HISTOGRAM = "device_latency_seconds"
USUAL_ERRORS = dict.fromkeys(("timeout", "corrupt", "exception"), 0)
"""Given from the start, since a rate cannot see a counter's first appearance."""

Line = tuple[str, str]
"""The family, and the line of text."""


class Metrics:
    def __init__(self, hub: Hub, gateway_answers: Mapping[str, int]) -> None:
        self._hub, self._gateway_answers = hub, gateway_answers
        self._statistics = Recent(self._render_statistics)

    async def render(self) -> bytes:
        statistics = await self._statistics.get()
        await self._hub.catch_up()
        stations = self._hub.stations.values()
        values = await paced(lambda each: list(_values(each, anyio.current_time())), stations)
        return _text(chain(*values, self._doors())) + statistics

    async def _render_statistics(self) -> bytes:
        lines: list[Line] = []
        for bus in (await self._hub.statistics.get()).values():
            lines += _bus(bus)
            lines += chain(*await paced(partial(_unit, bus), bus.units.values()))
        return _text(lines)

    def _doors(self) -> Iterator[Line]:
        for source, count in self._gateway_answers.items():
            yield _line("gateway_replies_total", _labels(source=source), count)
        for (door, outcome), count in self._hub.writes.counts.items():
            yield _line("writes_total", _labels(door=door, outcome=outcome), count)


def _values(station: Station, now: float) -> Iterator[Line]:
    for entry in station.polled():
        reading = entry.reading
        labels = _labels(bus=reading.bus, device=reading.device, point=reading.point)
        good = reading.quality is Quality.GOOD and not entry.is_stale(now)
        if good and isinstance(reading.value, int | float):
            yield _line("value", labels, reading.value)
        yield _line("value_good", labels, good)
        yield _line("value_age_seconds", labels, round(now - entry.taken, 3))


def _bus(bus: BusStatistics) -> Iterator[Line]:
    labels = _labels(bus=bus.name)
    yield _line("bus_up", labels, bus.connected)
    yield _line("bus_load_ratio", labels, bus.recent_load)
    yield _line("bus_overloaded", labels, bus.overloaded)
    yield _line("bus_queued_calls", labels, bus.queued)
    yield _line("bus_transactions_total", labels, bus.transactions)
    yield _line("bus_reopens_total", labels, bus.reopens)
    yield _line("bus_noise_bytes_total", labels, bus.noise_bytes)
    yield _line("bus_stray_frames_total", labels, bus.stray_frames)
    for use, seconds in vars(bus.time).items():
        if use != "idle":  # that falls back when an exchange is reported, which no counter may
            yield _line("bus_time_seconds_total", f'{labels},use="{use}"', seconds)


def _unit(bus: BusStatistics, unit: UnitStatistics) -> Iterator[Line]:
    labels = _labels(bus=bus.name, device=unit.name)
    if unit.state != "unknown":
        yield _line("device_up", labels, unit.state == "online")
    yield _line("device_requests_total", labels, unit.requests)
    yield _line("device_retries_total", labels, unit.retries)
    yield _line("device_missed_periods_total", labels, sum(poll.missed for poll in unit.polls))
    for kind, count in {**USUAL_ERRORS, **unit.errors}.items():
        yield _line("device_errors_total", f'{labels},kind="{kind}"', count)
    if unit.window is not None:
        yield _line("device_window_seconds", labels, unit.window)
    for operation, latency in (("read", unit.reads), ("write", unit.writes)):
        own = f'{labels},operation="{operation}"'
        if latency.late_is_breach:
            yield _line("device_window_breaches_total", own, latency.late)
        if latency.count:  # most devices are never written to, and this is 14 series
            for edge, count in (*latency.buckets, ("+Inf", latency.count)):
                yield _line(HISTOGRAM, f'{own},le="{edge}"', count, "_bucket")
            yield _line(HISTOGRAM, own, latency.total, "_sum")
            yield _line(HISTOGRAM, own, latency.count, "_count")


def _line(family: str, labels: str, number: float, suffix: str = "") -> Line:
    return family, f"rtubus_{family}{suffix}{{{labels}}} {number + 0}\n"  # True + 0 is 1


@lru_cache(maxsize=16384)
def _labels(**labels: str) -> str:
    escapes = {ord("\\"): r"\\", ord('"'): r"\"", ord("\n"): r"\n"}
    return ",".join(f'{name}="{text.translate(escapes)}"' for name, text in labels.items())


def _text(lines: Iterable[Line]) -> bytes:
    families = defaultdict(list)
    for family, line in lines:
        families[family].append(line)
    parts = []
    for family, own in families.items():
        kind = "counter" if family.endswith("_total") else "gauge"
        parts.append(f"# HELP rtubus_{family} {HELP[family]}\n")
        parts.append(f"# TYPE rtubus_{family} {'histogram' if family == HISTOGRAM else kind}\n")
        parts += own
    return "".join(parts).encode()
