"""`rtubus plan`."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from textwrap import fill, indent

import click

from rtubus.cli.output import counted, print_text, span, table_text
from rtubus.plant import PlantBus, load_plant
from rtubus.plant.forecast import BusForecast, DeviceForecast, FrameForecast, forecast
from rtubus.plant.remedies import Suggestion, advise
from rtubus.plant.trial import unlogged
from rtubus.plant.units import format_units
from rtubus.spelling import either
from rtubus.wire.ports import framing_of
from rtubus.wire.timing import Timing

MOST_POINTS = 6


@click.command()
@click.argument("path", metavar="PLANT")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def plan(path: str, as_json: bool) -> None:
    """Forecast the frames, the load and the periods of the plant file PLANT. No port is opened.

    For a line that does not fit, it says what would make it fit.
    """
    results = map(_study, load_plant(path).buses)
    if as_json:
        buses = [_bus_object(*result) for result in results]
        fits = all(bus["fits"] for bus in buses)
        print_text(json.dumps({"format": 1, "fits": fits, "buses": buses}, indent=2) + "\n")
    else:
        for index, result in enumerate(results):
            print_text("\n" * bool(index) + "".join(_bus_text(*result)))


@unlogged()
def _study(bus: PlantBus) -> tuple[BusForecast, list[Suggestion]]:
    line = forecast(bus)
    return line, [] if line.fits else advise(bus)


def _bus_object(line: BusForecast, advice: Sequence[Suggestion]) -> dict[str, object]:
    return {
        "name": line.bus.name,
        "baud": line.bus.baud,
        "load": line.load,
        "periodic_load": line.periodic_load,
        "fits": line.fits,
        "suggestions": [{"kind": s.kind, "text": s.text, "load": s.load} for s in advice],
        "devices": [_device_object(each) for each in line.devices],
    }


def _device_object(each: DeviceForecast) -> dict[str, object]:
    return {
        "name": each.device.name,
        "unit": each.device.unit,
        "profile": each.device.profile.name,
        "latency": each.latency,
        "pause": each.pause,
        "far_pairs": [{"point": point, "scale": scale} for point, scale in each.far_pairs],
        "frames": [asdict(frame) for frame in each.frames],
        "polls": [
            {
                "points": poll.poll.points,
                "priority": poll.poll.priority.name.lower(),
                "asked": poll.poll.every,
                "achieved": poll.achieved,
                "on_time": poll.on_time,
                "follow": poll.poll.follow,
                "after_change": poll.after_change,
            }
            for poll in each.polls
        ],
    }


def _bus_text(line: BusForecast, advice: Sequence[Suggestion]) -> Iterator[str]:
    bus, load = line.bus, f"load {line.load:.1%}"
    if line.periodic_load != line.load:
        load += f" ({line.periodic_load:.1%} without the polls that fill what is left)"
    yield (
        f"{bus.name}: {counted(len(bus.devices), 'device')} at "
        f"{Timing(bus.baud, bus.parity, bus.stop_bits)}, {load}: "
        f"{'fits' if line.fits else 'does not fit'}\n"
    )
    if framing_of(bus.port) == "tcp":
        yield "  That is the gateway's serial side. Each latency must include the gateway's own.\n"
    groups: defaultdict[object, list[DeviceForecast]] = defaultdict(list)
    for each in line.devices:
        if each.polls:
            device = each.device
            groups[device.profile, device.polls, each.latency, each.pause, each.frames].append(each)
    for group in groups.values():
        yield "\n" + indent(_group_text(group), "  ")
    if advice:
        yield "\n  Any one of these makes it fit:\n"
        yield from (f"  - {each.text} (load {each.load:.1%})\n" for each in advice)
    elif not line.fits:
        yield "\n  No one change of baud rate, priorities, periods or lines makes it fit.\n"


def _group_text(group: Sequence[DeviceForecast]) -> str:
    """Devices that are polled alike. The period shown is the longest among them."""
    first, device = group[0], group[0].device
    who = device.name if len(group) == 1 else f"{device.name} to {group[-1].device.name}"
    units = f"unit{'s' * (len(group) > 1)} {format_units(each.device.unit for each in group)}"
    latency = span(first.latency) + " (assumed)" * (device.latency is None)
    frames = [_frame_row(frame, len(group)) for frame in first.frames]
    polls = []
    for index, poll in enumerate(device.polls):
        fates = [each.polls[index] for each in group]
        longest = max(fate.achieved or math.inf for fate in fates)
        achieved = "too long to tell" if longest == math.inf else span(longest)
        achieved += "" if all(fate.on_time for fate in fates) else ", misses periods"
        points = _listed(poll.points)
        asked = span(poll.every) if poll.every else "no pause"
        polls.append((points, poll.priority.name.lower(), asked, achieved))
    tables = table_text(("function", "address", "count", "takes", "every", "load"), frames)
    tables += table_text(("points", "priority", "asked", "achieved"), polls)
    tables += "".join(f"{fill(note, 90, subsequent_indent='  ')}\n" for note in _notes(group))
    return f"{who}: {device.profile.name}, {units}, latency {latency}\n{indent(tables, '  ')}"


def _notes(group: Sequence[DeviceForecast]) -> Iterator[str]:
    first = group[0]
    for index, poll in enumerate(first.device.polls):
        if poll.follow:
            longest = max(each.polls[index].after_change or math.inf for each in group)
            within = f"within {span(longest)} of" if longest < math.inf else "after"
            yield f"{_listed(poll.points)}: also read {within} a change in {either(poll.follow)}."
    if first.pause:
        yield (
            f"With a pause of {span(first.pause)} after each, its frames take "
            f"{first.paused:.0%} of the device's time."
        )
    if silence := first.device.options.get("silence"):
        yield f"The whole line is kept quiet for {span(silence)} before each of its frames."
    for scale in dict.fromkeys(scale for _, scale in first.far_pairs):
        points = [point for point, its in first.far_pairs if its == scale]
        yield (
            f"{_listed(points)} cannot share a frame with the scale {scale}, which is read before "
            "and after. If it changed in between, the value is read again. Where the registers "
            "between them can be read, `reserved` in the profile may save those frames."
        )


def _listed(points: Sequence[str]) -> str:
    return " ".join(points[:MOST_POINTS]) + " ..." * (len(points) > MOST_POINTS)


def _frame_row(frame: FrameForecast, devices: int) -> tuple[object, ...]:
    rate = frame.per_second
    pace = (span(1 / rate), f"{devices * rate * frame.duration:.1%}") if rate else ("no pause", "-")
    return frame.function, f"0x{frame.address:04X}", frame.count, span(frame.duration), *pace
