"""`rtubus bench`: measure a line with reads alone."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from rtubus.cli.access import require_own_port
from rtubus.cli.measuring import give_out, named_bus, report_option, subjects_of
from rtubus.cli.output import DURATION, console, notice, printable
from rtubus.cli.runtime import quiet, run
from rtubus.cli.simulation import simulated
from rtubus.cli.target import as_integer, is_plant_file, line_options, with_line
from rtubus.errors import ConfigError, NoReply, PortLost
from rtubus.plant import Plant, PlantBus, PlantDevice, load_plant, open_plant
from rtubus.plant.units import parse_units
from rtubus.profiles import load_profile
from rtubus.survey.bench import bench_line
from rtubus.survey.figures import LineFigures, Subject
from rtubus.wire.ports import framing_of
from rtubus.wire.timing import Timing

SEARCHED = range(1, 33)
SAMPLE_LATENCIES = (0.005, 0.005, 0.006, 0.005, 0.026, 0.005, 0.007, 0.005)


def _address(text: str) -> int:
    address = as_integer(text)
    if address is None or not 0 <= address <= 0xFFFF:
        raise ValueError(f"{text} is not a number from 0 to 65535")
    return address


@click.command()
@click.argument("target", metavar="[PORT|PLANT]", required=False)
@click.option("--simulated", "simulate", is_flag=True, help="Play PLANT, or a sample line.")
@click.option(
    "--units", metavar="1-8,12", help="The units at PORT.  [default: those found in 1-32]"
)
@click.option("--profile", "-p", metavar="NAME|FILE", help="What the units at PORT are.")
@click.option("--address", type=_address, metavar="N", help="The first holding register to read.")
@click.option("--bus", "bus_name", metavar="NAME", help="Only this bus of PLANT.")
@click.option(
    "--for", "seconds", type=DURATION, default="10s", help="For each bus.  [default: 10s]"
)
@click.option("--format", "form", type=click.Choice(["table", "json"]), default="table")
@report_option
@line_options
def bench(
    target: str | None,
    simulate: bool,
    units: str | None,
    profile: str | None,
    address: int | None,
    bus_name: str | None,
    seconds: float,
    form: str,
    report: Path | None,
    line: dict[str, Any],
) -> None:
    """Measure a line's rate and its devices' latency, and advise. It only reads.

    No other master may be on the line: `rtubus sniff` measures one that is in use. Failed reads
    are counted and, unless --retries is given, not tried again.
    """
    if seconds <= 0:
        raise ConfigError("--for must be more than 0")
    at_port = target is not None and not is_plant_file(target)
    if target is None and not simulate:
        raise ConfigError("name a port or a plant file, or try --simulated")
    if at_port and (simulate or bus_name):
        raise ConfigError("--simulated and --bus go with a plant file, not with a port")
    if not at_port and (units or profile):
        raise ConfigError("--units and --profile go with a port; a plant file says what is there")

    guesses = None
    if target is not None and at_port:
        plant = Plant(buses=(PlantBus(name=target, port=target),))
        kind = None if profile is None else load_profile(profile)
        least = 0 if framing_of(target) == "tcp" else 1
        numbers = SEARCHED if units is None else parse_units(units, least=least)
        guesses = [Subject(unit, f"unit{unit}", kind) for unit in numbers]
    else:
        plant = _sample_plant() if target is None else load_plant(target)
    buses = plant.buses if bus_name is None else (named_bus(plant, bus_name),)
    plant = Plant(buses=tuple(with_line(bus, {"retries": 0, **line}) for bus in buses))

    lines, failures = [], []
    with ExitStack() as stack:
        if simulate:
            plant = stack.enter_context(simulated(plant)).plant
        for bus in plant.buses:
            subjects = guesses or subjects_of(bus)
            if not subjects:
                notice(f"{printable(bus.name)} has no device to read")
                continue
            try:
                figures = run(_measure, bus, subjects, seconds, address, at_port and units is None)
            except (NoReply, PortLost) as error:  # the other buses are still worth measuring
                failures.append(str(error))
                continue
            lines.append(replace(figures, port="simulated") if simulate else figures)
            failures += [
                f"{bus.name}: {unit.name} could not be measured"
                for unit in figures.units
                if unit.refusal or not unit.replies
            ]
    if lines:
        give_out(lines, form, report)
    if failures:
        raise NoReply("\n".join(failures))
    if not lines:
        raise ConfigError(f"{target} has no device to read")


def _sample_plant() -> Plant:
    profile = load_profile("km5")
    devices = tuple(
        PlantDevice(name=f"oven{unit}", unit=unit, profile=profile, latency=latency)
        for unit, latency in enumerate(SAMPLE_LATENCIES, 1)
    )
    return Plant(buses=(PlantBus(name="ovens", port="simulated", baud=19200, devices=devices),))


async def _measure(
    bus: PlantBus, subjects: list[Subject], seconds: float, address: int | None, searching: bool
) -> LineFigures:
    timing = Timing(bus.baud, bus.parity, bus.stop_bits)
    await require_own_port(bus.port, "bench must be the line's only master to time it")
    async with open_plant(Plant(buses=(bus,))) as plant:
        with _progress_bar(printable(bus.name)) as progress:
            return await bench_line(
                plant.buses[bus.name],
                timing,
                subjects,
                seconds=seconds,
                address=address,
                searching=searching,
                progress=progress,
            )


@contextmanager
def _progress_bar(name: str) -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal, and elsewhere a line for each step."""
    terminal, last = console(stderr=True), ""
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        console=terminal,
        transient=True,
        refresh_per_second=2,  # drawing competes with the reads that are being timed
        disable=quiet() or not terminal.is_terminal,
    )
    task = bar.add_task(name, total=1)

    def show(doing: str, share: float) -> None:
        nonlocal last
        bar.update(task, description=f"{name}: {doing:21}", completed=share)
        if doing != last and not terminal.is_terminal:
            notice(f"{name}: {doing}")
        last = doing

    with ExitStack() as stack:
        if not bar.disable:
            stack.enter_context(bar)
        yield show
