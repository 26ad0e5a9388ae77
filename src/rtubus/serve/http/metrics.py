"""The Prometheus text format.

It is written here, a line's devices at a time, because a client library renders everything in one
call, and at 500 devices that would keep the lines waiting.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial

import anyio

from rtubus.profiles import Quality
from rtubus.schedule.statistics import BusStatistics, LatencyStatistics, UnitStatistics
from rtubus.serve.http.views import unit_names
from rtubus.serve.hub import Hub
from rtubus.serve.pacing import paced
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
    "bus_offline_devices": "The plant's devices on the line that do not answer.",
    "bus_time_seconds_total": "Where the line's time went. The rest was idle.",
    "bus_transactions_total": "Exchanges on the line.",
    "bus_reopens_total": "Times that the port was opened again.",
    "bus_noise_bytes_total": "Bytes that were part of no valid frame.",
    "bus_stray_frames_total": "Valid frames that answered nothing.",
    "bus_dropped_readings_total": "Readings that were lost because the service fell behind.",
    "device_up": "1 while the device answers. Absent until it has been heard or missed.",
    "device_alarm": "1 for each of the device's own alarms that is active. Absent otherwise.",
    "device_requests_total": "Requests sent to the device.",
    "device_retries_total": "Requests that were repeats.",
    "device_errors_total": "Failed tries, by kind.",
    "device_missed_periods_total": "Poll periods that passed with no reading.",
    "device_window_seconds": "The time within which a reply should start.",
    "device_window_breaches_total": "Replies that began after a window that applies to them.",
    "device_latency_seconds": "From the end of a request to the start of its reply.",
    "gateway_replies_total": "Modbus TCP replies, by where they came from.",
    "writes_total": "Writes that clients asked for, by interface (door) and outcome.",
    "component_up": "1 while a component of the service, such as mqtt or record, works.",
}
HISTOGRAM = "device_latency_seconds"
USUAL_ERRORS = dict.fromkeys(("timeout", "corrupt", "exception"), 0)
"""Given from the start, since a rate cannot see a counter's first appearance."""
_ESCAPES = {ord("\\"): r"\\", ord('"'): r"\"", ord("\n"): r"\n"}


class _Text:
    """The series of a family must stand together, so they are gathered by family."""

    def __init__(self) -> None:
        self.help = dict(HELP)
        self.families: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, family: str, labels: str, number: float) -> None:
        self.families[family].append(f"rtubus_{family}{labels} {number + 0}\n")  # True + 0 is 1

    async def join(self) -> bytes:
        return b"".join(await paced(self._family, self.families))

    def _family(self, family: str) -> bytes:
        kind = "counter" if family.endswith("_total") else "gauge"
        head = (
            f"# HELP rtubus_{family} {self.help[family]}\n"
            f"# TYPE rtubus_{family} {'histogram' if family == HISTOGRAM else kind}\n"
        )
        return "".join([head, *self.families[family]]).encode()


class Metrics:
    """`detail` is "all"; "brief", with no histograms and no ages; or "lines", with nothing
    for a device."""

    def __init__(self, hub: Hub, gateway_answers: Mapping[str, int], detail: str = "all") -> None:
        self._hub, self._gateway_answers, self._detail = hub, gateway_answers, detail
        self._devices = hub.recent(self._render_devices)

    async def render(self) -> bytes:
        hub, text, devices = self._hub, _Text(), b""
        if self._detail != "lines":
            devices = await self._devices.get()
            await hub.catch_up()
            await paced(partial(self._add_values, text), hub.stations.values())
        await paced(partial(self._add_line, text), hub.lines().values())
        self._add_service(text)
        return await text.join() + devices

    async def _render_devices(self) -> bytes:
        text = _Text()

        def add(bus: BusStatistics) -> None:
            for number, name in unit_names(self._hub, bus).items():
                labels = f'{{bus="{_escaped(bus.name)}",device="{_escaped(name)}"'
                self._add_unit(text, labels, bus.units[number])

        await paced(add, (await self._hub.statistics.get()).values())
        return await text.join()

    def _add_values(self, text: _Text, station: Station) -> None:
        now, add = anyio.current_time(), text.add
        device = f'{{bus="{_escaped(station.bus.name)}",device="{_escaped(station.name)}"'
        for entry in station.polled():
            reading = entry.reading
            labels = f'{device},point="{_escaped(reading.point)}"}}'
            good = reading.quality is Quality.GOOD and not entry.is_stale(now)
            if good and isinstance(reading.value, int | float):
                add("value", labels, reading.value)
            add("value_good", labels, good)
            if self._detail == "all":
                add("value_age_seconds", labels, round(now - entry.taken, 3))
        for alarm in station.alarms():
            add("device_alarm", f'{device},alarm="{_escaped(alarm)}"}}', 1)

    def _add_line(self, text: _Text, bus: BusStatistics) -> None:
        stations = self._hub.stations_on(bus.name).values()
        labels = f'{{bus="{_escaped(bus.name)}"'
        for name, number in {
            "up": bus.connected,
            "load_ratio": bus.recent_load,
            "overloaded": bus.overloaded,
            "queued_calls": bus.queued,
            "offline_devices": sum(each.device.state == "offline" for each in stations),
            "transactions_total": bus.transactions,
            "reopens_total": bus.reopens,
            "noise_bytes_total": bus.noise_bytes,
            "stray_frames_total": bus.stray_frames,
            "dropped_readings_total": bus.dropped_readings,
        }.items():
            text.add(f"bus_{name}", labels + "}", number)
        for use, seconds in vars(bus.time).items():
            if use != "idle":  # that falls back when an exchange is reported, which no counter may
                text.add("bus_time_seconds_total", f'{labels},use="{use}"}}', seconds)

    def _add_unit(self, text: _Text, device: str, unit: UnitStatistics) -> None:
        """`device` is its labels, without the closing brace."""
        add, labels = text.add, device + "}"
        if unit.state != "unknown":
            add("device_up", labels, unit.state == "online")
        add("device_requests_total", labels, unit.requests)
        add("device_retries_total", labels, unit.retries)
        add("device_missed_periods_total", labels, sum(poll.missed for poll in unit.polls))
        for kind, count in {**USUAL_ERRORS, **unit.errors}.items():
            add("device_errors_total", f'{device},kind="{kind}"}}', count)
        if unit.window is not None:
            add("device_window_seconds", labels, unit.window)
        for operation, latency in (("read", unit.reads), ("write", unit.writes)):
            own = f'{device},operation="{operation}"'
            if latency.late_is_breach:
                add("device_window_breaches_total", own + "}", latency.late)
            if latency.count and self._detail == "all":  # most devices are never written to
                text.families[HISTOGRAM].append(_histogram(own, latency))

    def _add_service(self, text: _Text) -> None:
        for source, count in self._gateway_answers.items():
            text.add("gateway_replies_total", f'{{source="{source}"}}', count)
        for (interface, outcome), count in self._hub.writes.counts.items():
            text.add("writes_total", f'{{door="{interface}",outcome="{outcome}"}}', count)
        for name, condition in self._hub.conditions().items():
            text.add("component_up", f'{{component="{name}"}}', condition.problem is None)
            for figure in condition.figures:
                text.help[f"{name}_{figure.name}"] = figure.help
                text.add(f"{name}_{figure.name}", "", figure.value)


def _histogram(labels: str, latency: LatencyStatistics) -> str:
    edges, counts = zip(*latency.buckets, strict=True)
    numbers = (*counts, latency.count, latency.total, latency.count)
    return (_histogram_form(edges) % numbers).replace("{LABELS", labels)


@lru_cache(maxsize=1)
def _histogram_form(edges: Iterable[float]) -> str:
    name = f"rtubus_{HISTOGRAM}"
    buckets = "".join(f'{name}_bucket{{LABELS,le="{edge}"}} %d\n' for edge in (*edges, "+Inf"))
    return f"{buckets}{name}_sum{{LABELS}} %r\n{name}_count{{LABELS}} %d\n"


def _escaped(text: str) -> str:
    return text if text.isalnum() else text.translate(_ESCAPES)
