"""What a one-off command works on: a port and a unit, or a plant file and a device's name."""

import functools
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import click

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.cli.output import DURATION
from rtubus.cli.runtime import log_options, run
from rtubus.errors import ConfigError
from rtubus.plant import Plant, PlantBus, load_plant, open_plant
from rtubus.plant.units import MAX_UNIT
from rtubus.profiles import BUILT_IN, Profile, Table, load_profile
from rtubus.spelling import suggest
from rtubus.wire.connect import DRIVERS
from rtubus.wire.timing import PARITIES

Command = Callable[..., Any]

_LINE_OPTIONS: dict[str, dict[str, Any]] = {
    "baud": {"type": int, "help": "The line's rate.  [default: 9600]"},
    "parity": {
        "type": click.Choice(list(PARITIES), case_sensitive=False),
        "metavar": "[none|even|odd]",
        "help": "[default: none]",
    },
    "stop_bits": {"type": click.IntRange(1, 2), "metavar": "[1|2]", "help": "[default: 1]"},
    "driver": {"type": click.Choice(DRIVERS, case_sensitive=False), "help": "[default: native]"},
    "rs485": {"is_flag": True, "help": "Have the kernel switch the transceiver's direction."},
    "echo": {"is_flag": True, "help": "The adapter echoes requests. Learned unless given."},
    "timeout": {"type": DURATION, "help": "A fixed wait for each reply. It adapts unless given."},
    "retries": {"type": int, "help": "How often a failed read is tried again.  [default: 2]"},
    "allowance": {"type": DURATION, "help": "How long the link may hold bytes back."},
}

T = TypeVar("T")

F = TypeVar("F", bound=Callable[..., Any])


def line_options(command: Command) -> Command:
    """Add the line's options, --trace and --quiet.

    The command gets `line`: a dict of the keywords for `open_bus` that the user gave.
    """

    @functools.wraps(command)
    def gather(**arguments: Any) -> Any:
        values = {name: arguments.pop(name) for name in _LINE_OPTIONS}
        line = {name: value for name, value in values.items() if value is not None}
        return command(line=line, **arguments)

    decorated: Command = log_options(gather)
    for name, settings in reversed(_LINE_OPTIONS.items()):
        decorated = click.option(f"--{name.replace('_', '-')}", default=None, **settings)(decorated)
    return decorated


def target_arguments(command: Command) -> Command:
    """Add TARGET DEVICE, --profile and the line's options. The command gets `target`, a `Target`.

    Put it above the command's own arguments.
    """

    @functools.wraps(command)
    def gather(
        target: str, device: str, profile: str | None, line: dict[str, Any], **arguments: Any
    ) -> Any:
        return command(target=find_target(target, device, profile, line), **arguments)

    profile_help = f"What the unit is: {', '.join(BUILT_IN)}, or a profile file."
    decorated = click.option("--profile", "-p", metavar="NAME|FILE", help=profile_help)(
        line_options(gather)
    )
    arguments = [click.Argument(["device"]), click.Argument(["target"])]
    # Click lists parameters from the last decorator applied, so these two come first.
    vars(decorated)["__click_params__"] += arguments
    return decorated


@dataclass(frozen=True)
class Target:
    """One unit of one bus. `profile` is None if nothing says what the unit is."""

    bus: PlantBus
    unit: int
    profile: Profile | None = None
    name: str | None = None

    def require_profile(self) -> Profile:
        if self.profile is None:
            raise ConfigError(
                f"say what unit {self.unit} is with --profile: "
                f"{', '.join(BUILT_IN)}, or a profile file"
            )
        return self.profile

    @asynccontextmanager
    async def open_bus(self) -> AsyncIterator[Bus]:
        """Open this bus alone. Its known devices are declared, so their guards hold."""
        async with open_plant(Plant(buses=(self.bus,))) as plant:
            bus = plant.buses[self.bus.name]
            if self.profile is not None:
                bus.device(self.unit, self.profile, name=self.name)
            yield bus

    @asynccontextmanager
    async def open(self) -> AsyncIterator[tuple[Bus, Device]]:
        """Like `open_bus`, with the device. Raises `ConfigError` first if there is no profile."""
        profile = self.require_profile()
        async with self.open_bus() as bus:
            yield bus, bus.device(self.unit, profile, name=self.name)


def is_plant_file(target: str) -> bool:
    if target.casefold().endswith(".toml") or os.path.isfile(target):
        return True
    return os.path.exists(target) and Path(target).is_fifo()


def with_line(bus: PlantBus, line: dict[str, Any]) -> PlantBus:
    """The bus with the user's line options in place of its own."""
    options = {**bus.options, **line}
    timing = {key: options.pop(key) for key in ("baud", "parity", "stop_bits") if key in options}
    return replace(bus, options=options, **timing)


def find_target(target: str, device: str, profile: str | None, line: dict[str, Any]) -> Target:
    if is_plant_file(target):
        bus, unit = _find_in_plant(load_plant(target), target, device)
    else:
        bus, unit = PlantBus(name=target, port=target), _unit(device)
    bus = with_line(bus, line)
    asked = None if profile is None else load_profile(profile)
    for known in bus.devices:
        if known.unit == unit:
            if asked is not None and asked.name != known.profile.name:
                raise ConfigError(
                    f"{target} has {known.name} as {known.profile.name}, not {asked.name}"
                )
            return Target(bus, unit, known.profile, known.name)
    if asked is None and unit == 0:
        asked = next((each.profile for each in bus.devices if each.profile.broadcast), None)
    return Target(bus, unit, asked)


def _find_in_plant(plant: Plant, path: str, name: str) -> tuple[PlantBus, int]:
    """A device's name, BUS:UNIT, or a unit alone where there is one bus."""
    places = {device.name: (bus, device.unit) for bus in plant.buses for device in bus.devices}
    if name in places:
        return places[name]
    bus_name, _, unit = name.rpartition(":")
    buses = {bus.name: bus for bus in plant.buses}
    if not unit.isdecimal():
        raise ConfigError(f"{path} has no device {name!r}{suggest(name, places)}")
    if bus_name in buses:
        return buses[bus_name], _unit(unit)
    if bus_name:
        raise ConfigError(f"{path} has no bus {bus_name!r}{suggest(bus_name, buses)}")
    if len(buses) > 1:
        raise ConfigError(
            f"{path} has several buses; say which, as in {plant.buses[0].name}:{unit}"
        )
    return plant.buses[0], _unit(unit)


def _unit(text: str) -> int:
    if not (text.isdecimal() and len(text) < 9 and int(text) <= MAX_UNIT):
        raise ConfigError(
            f"after a port comes a unit from 0 to {MAX_UNIT}, not {text!r}; "
            "a device's name needs a plant file"
        )
    return int(text)


def on_device(target: Target, call: Callable[[Device], Awaitable[T]]) -> T:
    """Open the target's bus, await `call` with its device, and close the bus again."""

    async def main() -> T:
        async with target.open() as (_, device):
            return await call(device)

    return run(main)


def as_integer(text: str) -> int | None:
    """The number in decimal or 0x text. Leading zeros do not make it octal."""
    match = re.fullmatch(r"[-+]?(?:(0x)[0-9a-f]{1,20}|[0-9]{1,20})", text.strip(), re.IGNORECASE)
    return int(text, 16 if match[1] else 10) if match else None


def as_address(target: Target, text: str) -> int | None:
    """The wire address that `text` is, unless it is a point's name."""
    return None if target.profile is not None and text in target.profile else as_integer(text)


def table_option(command: F) -> F:
    choice = click.Choice([table.value for table in Table], case_sensitive=False)
    return click.option("--table", type=choice, help="For an address.  [default: holding]")(command)


def only_for_addresses(**options: object) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise click.UsageError(f"--{name} goes with an address, and not with named points")
