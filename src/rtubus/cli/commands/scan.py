"""`rtubus scan`."""

from collections.abc import Callable, Sequence
from typing import Any

import anyio
import click

from rtubus.cli.access import scan_port
from rtubus.cli.output import DURATION, counted, format_option, notice, print_rows
from rtubus.cli.progress import progress_bar
from rtubus.cli.runtime import run
from rtubus.cli.scanned_plant import ScannedPlant
from rtubus.cli.target import is_plant_file, line_options, with_line
from rtubus.errors import ConfigError, Error, NoReply
from rtubus.plant import PlantBus, load_plant
from rtubus.plant.lines import port_identity
from rtubus.plant.units import MAX_UNIT, parse_units
from rtubus.profiles import BUILT_IN, load_profile
from rtubus.serve.control.remote import find_line
from rtubus.survey.scan import FoundUnit
from rtubus.wire.ports import socket_address

IDENTITY = ("profile", "model", "certainty", "model_code", "firmware", "serial", "note")
NOT_FOR_A_SCAN = ("timeout", "wait_for_port")

LineOptions = dict[str, Any]
"""Keywords for `open_bus`."""


@click.command()
@click.argument("port", metavar="PORT|PLANT")
@click.argument("more", metavar="[PORT]...", nargs=-1)
@click.option("--units", default=f"1-{MAX_UNIT}", show_default=True, help="Such as 1-32,40.")
@click.option("--bauds", metavar="all|RATE,...", help="Try each of these rates.")
@click.option(
    "--patience",
    type=DURATION,
    default="1s",
    show_default=True,
    help="How late a slow unit's reply may be. --timeout is the first, short wait: 50ms.",
)
@click.option(
    "--profile",
    "-p",
    "profiles",
    metavar="FILE",
    multiple=True,
    help="Recognise the devices of this profile too.",
)
@click.option("--plant", metavar="FILE", help="Write a plant file that polls what was found.")
@click.option("--add", is_flag=True, help="Add what is new to the plant file.")
@click.option("--force", is_flag=True, help="Replace the plant file if it exists.")
@format_option
@line_options
def scan(
    port: str,
    more: tuple[str, ...],
    units: str,
    bauds: str | None,
    patience: float,
    profiles: tuple[str, ...],
    plant: str | None,
    add: bool,
    force: bool,
    form: str,
    line: LineOptions,
) -> None:
    """Find the units on each line and say what each is. It only reads.

    A plant file stands for all of its lines.

    \b
      rtubus scan /dev/ttyUSB0 /dev/ttyUSB1 --plant plant.toml
      rtubus scan tcp://10.0.0.7 --units 1-32 --plant plant.toml --add
      rtubus scan plant.toml --add
      rtubus scan /dev/ttyUSB0 --units 1-32 --bauds all
    """
    if bauds is not None and "baud" in line:
        raise ConfigError("give --baud or --bauds, and not both")
    source = load_plant(port) if is_plant_file(port) else None
    if source and add and plant is None:
        plant = port
    if add and (force or plant is None):
        raise ConfigError("--add goes with a plant file, and not with --force")
    numbers, rates = parse_units(units, least=0), None if bauds is None else _rates(bauds)
    file = None if plant is None else ScannedPlant(plant, add=add, force=force, profiles=profiles)
    plant_file = port if source else plant  # a service of its owner's is trusted
    options = {"bauds": rates, "profiles": profiles, "patience": patience, "plant_file": plant_file}
    if "timeout" in line:  # the scan's short wait, and not the line's
        options["timeout"] = line.pop("timeout")
    ports = [*([bus.port for bus in source.buses] if source else [port]), *more]
    known = [bus for each in (file and file.known, source) if each for bus in each.buses]
    lines = run(_lines, ports, known, line, plant_file)
    with progress_bar(f"Scanning {', '.join(lines)}") as move:
        results = run(_scan_all, lines, numbers, options, move)
    found = {port: result for port, result in results.items() if isinstance(result, list)}
    failures = [result for result in results.values() if isinstance(result, Error)]
    if found:
        _print(found, form, several=len(lines) > 1)
    if found and file is not None:
        buses = {port: with_line(PlantBus(name="", port=port), lines[port]) for port in found}
        file.write([(buses[port], units_found) for port, units_found in found.items()])
    if failures:
        raise failures[0] if len(lines) == 1 else Error("\n".join(map(str, failures)))


async def _lines(
    ports: Sequence[str], known: Sequence[PlantBus], typed: LineOptions, plant_file: str | None
) -> dict[str, LineOptions]:
    """Each port's settings: as typed, or else as its service or the plant file has them."""
    buses = {port_identity(bus.port): bus for bus in known}
    lines: dict[str, LineOptions] = {}
    for port in ports:
        if is_plant_file(port):
            raise ConfigError(f"{port} is not a port; --plant names the file to write")
        if port_identity(port) in map(port_identity, lines):
            raise ConfigError(f"the port {port} is given twice")
        lines[port] = dict(typed)
        if served := await find_line(port, plant_file):
            lines[port] = {**served.settings, **typed}
        elif bus := buses.get(port_identity(port)):
            timing = {"baud": bus.baud, "parity": bus.parity, "stop_bits": bus.stop_bits}
            own = {key: value for key, value in bus.options.items() if key not in NOT_FOR_A_SCAN}
            lines[port] = timing | own | typed
    return lines


async def _scan_all(
    lines: dict[str, LineOptions],
    units: Sequence[int],
    options: dict[str, Any],
    move: Callable[[int, int], None],
) -> dict[str, list[FoundUnit] | Error]:
    """Side by side. One line's failure does not stop the others."""
    results: dict[str, list[FoundUnit] | Error] = {}
    steps = dict.fromkeys(lines, (0, len(units)))

    async def scan_one(port: str) -> None:
        def progress(done: int, total: int) -> None:
            steps[port] = done, total
            move(*map(sum, zip(*steps.values(), strict=True)))

        try:
            found = await scan_port(port, units, progress=progress, **options, **lines[port])
        except Error as error:
            results[port] = error
        else:
            results[port] = found or NoReply(_nobody(port, every_rate=bool(options["bauds"])))

    async with anyio.create_task_group() as group:
        for port in lines:
            group.start_soon(scan_one, port)
    return {port: results[port] for port in lines}


def _nobody(port: str, *, every_rate: bool) -> str:
    if socket_address(port):
        return f"{port}: no unit answered; check the wiring, and the converter's rate and parity"
    text = f"{port}: no unit answered; check the wiring and the parity"
    return text if every_rate else f"{text}, or try --bauds all"


def _print(found: dict[str, list[FoundUnit]], form: str, *, several: bool) -> None:
    rows = [
        (port, each.unit, each.baud, *(getattr(each.identity, k) for k in IDENTITY))
        for port, units in found.items()
        for each in units
    ]
    first = 0 if several else 1  # one port needs no column
    print_rows(("port", "unit", "baud", *IDENTITY)[first:], (row[first:] for row in rows), form)
    notice(f"{counted(len(rows), 'unit')} found.")


def _rates(text: str) -> list[int]:
    if text.strip().casefold() == "all":
        return sorted({baud for name in BUILT_IN for baud in load_profile(name).bauds})
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() and len(part) < 9 for part in parts):
        raise ConfigError(f"--bauds takes all, or rates such as 9600,19200, and not {text!r}")
    return list(map(int, parts))
