"""`rtubus scan`."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from rtubus.cli.access import scan_port
from rtubus.cli.changes import progress_bar
from rtubus.cli.output import DURATION, counted, format_option, notice, print_rows
from rtubus.cli.runtime import run
from rtubus.cli.target import is_plant_file, line_options, with_line
from rtubus.errors import ConfigError, Error, NoReply
from rtubus.files.saving import check_destination, comment, replace_file
from rtubus.plant import Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.plant.saving import plant_text
from rtubus.plant.units import MAX_UNIT, parse_units
from rtubus.profiles import BUILT_IN, Certainty, load_profile
from rtubus.survey.scan import FoundUnit

IDENTITY = ("profile", "model", "certainty", "model_code", "firmware", "serial", "note")


@click.command()
@click.argument("port")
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
@click.option("--force", is_flag=True, help="Replace the plant file if it exists.")
@format_option
@line_options
def scan(
    port: str,
    units: str,
    bauds: str | None,
    patience: float,
    profiles: tuple[str, ...],
    plant: str | None,
    force: bool,
    form: str,
    line: dict[str, Any],
) -> None:
    """Find the units on a line and say what each is. It only reads.

    \b
      rtubus scan /dev/ttyUSB0 --plant plant.toml
      rtubus scan /dev/ttyUSB0 --units 1-32 --bauds all
    """
    if is_plant_file(port):
        raise ConfigError(f"scan takes a port, not {port}; --plant names the file to write")
    if bauds is not None and "baud" in line:
        raise ConfigError("give --baud or --bauds, and not both")
    numbers, rates = parse_units(units), None if bauds is None else _rates(bauds)
    if plant is not None:
        _check_free(plant, force)
    with progress_bar(f"Scanning {port}") as move:
        options = {"bauds": rates, "profiles": profiles, "patience": patience, **line}
        found = run(scan_port, port, numbers, progress=move, **options)
    if not found:
        raise NoReply(
            f"{port}: no unit answered; check the wiring and the parity"
            + ", or try --bauds all" * (bauds is None)
        )
    rows = [(f.unit, f.baud, *(getattr(f.identity, key) for key in IDENTITY)) for f in found]
    print_rows(("unit", "baud", *IDENTITY), rows, form)
    notice(f"{counted(len(found), 'unit')} found.")
    if plant is not None:
        _check_free(plant, force)
        line.pop("timeout", None)
        _write_plant(plant, with_line(PlantBus(name="line", port=port), line), found, profiles)


def _rates(text: str) -> list[int]:
    if text.strip().casefold() == "all":
        return sorted({baud for name in BUILT_IN for baud in load_profile(name).bauds})
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() and len(part) < 9 for part in parts):
        raise ConfigError(f"--bauds takes all, or rates such as 9600,19200, and not {text!r}")
    return list(map(int, parts))


def _check_free(plant: str, force: bool) -> None:
    check_destination(plant)
    if os.path.lexists(plant) and not force:
        raise ConfigError(f"{plant} exists; give another name, or --force to replace it")


def _write_plant(path: str, bus: PlantBus, found: list[FoundUnit], files: Sequence[str]) -> None:
    sources = {load_profile(name).name: name for name in (*BUILT_IN, *files)}
    baud = Counter(each.baud for each in found).most_common(1)[0][0]
    devices, remarks = [], []
    for each in found:
        identity = each.identity
        if identity.profile is None or identity.certainty is Certainty.POSSIBLE:
            why = identity.note
        elif each.baud != baud:
            why = f"it runs at {each.baud} baud, and most others at {baud}"
        elif baud not in (load_profile(sources[identity.profile]).bauds or (baud,)):
            why = f"{identity.profile} does not run at {baud} baud"
        else:
            devices.append(_plant_device(each.unit, sources[identity.profile]))
            continue
        remarks.append(f"Unit {each.unit} is left out: {why}.")
        notice(remarks[-1])
    if not devices:
        raise Error(f"{path} was not written, as it would have no device")
    bus = replace(bus, baud=baud, devices=tuple(devices))
    heading = "".join(f"{comment(text)}\n" for text in ("Written by rtubus scan.", *remarks))
    replace_file(path, heading + plant_text(Plant(buses=(bus,))))
    notice(f"{path} has {counted(len(devices), 'device')}; try: rtubus poll {path}")


def _plant_device(unit: int, source: str) -> PlantDevice:
    profile = load_profile(source)
    return PlantDevice(
        name=f"{profile.name}_{unit}",
        unit=unit,
        profile=profile,
        polls=(PlantPoll(points=profile.default_poll),) if profile.default_poll else (),
        profile_path=None if source in BUILT_IN else Path(source).resolve(),
    )
