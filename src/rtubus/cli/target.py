"""What a one-off command works on: a port and units, or a plant file and its devices."""

import functools
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click

from rtubus.cli.choosing import choose_in_plant, choose_on_port, is_broadcast
from rtubus.cli.output import DURATION
from rtubus.cli.runtime import log_options
from rtubus.errors import ConfigError
from rtubus.plant import PlantBus, load_plant
from rtubus.profiles import BUILT_IN, Profile, Table, load_profile
from rtubus.spelling import plain_minus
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
    "rs485_rts": {
        "type": click.Choice(["high", "low"], case_sensitive=False),
        "help": "With --rs485: the level of RTS while sending.",
    },
    "rs485_delay_before": {"type": DURATION, "help": "With --rs485: from switching to sending."},
    "rs485_delay_after": {
        "type": DURATION,
        "help": "With --rs485: from sending to switching back.",
    },
    "echo": {"is_flag": True, "help": "The adapter echoes requests. Learned unless given."},
    "timeout": {"type": DURATION, "help": "A fixed wait for each reply. It adapts unless given."},
    "retries": {"type": int, "help": "How often a failed read is tried again.  [default: 2]"},
    "allowance": {"type": DURATION, "help": "How long the link may hold bytes back."},
}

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


def targets_arguments(command: Command) -> Command:
    """Add TARGET DEVICE, --profile and the line's options. The command gets `chosen`, a `Targets`.

    Put it above the command's own arguments.
    """

    @functools.wraps(command)
    def gather(
        target: str, device: str, profile: str | None, line: dict[str, Any], **arguments: Any
    ) -> Any:
        return command(chosen=find_targets(target, device, profile, line), **arguments)

    profile_help = f"What the unit is: {', '.join(BUILT_IN)}, or a profile file."
    decorated = click.option("--profile", "-p", metavar="NAME|FILE", help=profile_help)(
        line_options(gather)
    )
    arguments = [click.Argument(["device"]), click.Argument(["target"])]
    # Click lists parameters from the last decorator applied, so these two come first.
    vars(decorated)["__click_params__"] += arguments
    return decorated


def target_arguments(command: Command) -> Command:
    """The same for a command that works on one device. It gets `target`, a `Target`."""

    @functools.wraps(command)
    def gather(chosen: Targets, **arguments: Any) -> Any:
        if chosen.several:
            name = click.get_current_context().info_name
            raise ConfigError(f"{name} works on one device at a time, such as {chosen.first.label}")
        return command(target=chosen.first, **arguments)

    return targets_arguments(gather)


@dataclass(frozen=True, kw_only=True)
class Target:
    """One unit of one bus. `profile` is None if nothing says what the unit is.

    `profile_source` is the profile's file, and `line` has the line's options that were typed.
    """

    bus: PlantBus
    unit: int
    name: str | None = None
    profile: Profile | None = None
    profile_source: str | Path | None = None
    plant_file: str | None = None
    line: Mapping[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.name or f"unit{self.unit}"

    @property
    def is_broadcast(self) -> bool:
        return is_broadcast(self.bus, self.unit)

    def require_profile(self) -> Profile:
        if self.profile is None:
            raise ConfigError(
                f"say what unit {self.unit} is with --profile: "
                f"{', '.join(BUILT_IN)}, or a profile file"
            )
        return self.profile


class Targets(NamedTuple):
    """`several` is about how they were named, so a pattern that matches one device has it too."""

    targets: list[Target]
    several: bool

    @property
    def first(self) -> Target:
        return self.targets[0]


def is_plant_file(target: str) -> bool:
    if target.casefold().endswith(".toml") or os.path.isfile(target):
        return True
    return os.path.exists(target) and Path(target).is_fifo()


def with_line(bus: PlantBus, line: dict[str, Any]) -> PlantBus:
    """The bus with the user's line options in place of its own."""
    options = {**bus.options, **line}
    timing = {key: options.pop(key) for key in ("baud", "parity", "stop_bits") if key in options}
    return replace(bus, options=options, **timing)


def find_targets(target: str, device: str, profile: str | None, line: dict[str, Any]) -> Targets:
    """Among several devices of a plant, `profile` chooses those that have it."""
    plant_file = target if is_plant_file(target) else None
    if plant_file:
        places, several = choose_in_plant(load_plant(target), target, device)
    else:
        places, several = choose_on_port(PlantBus(name=target, port=target), device)
    asked = None if profile is None else load_profile(profile)
    targets = []
    for bus, unit in places:
        found = Target(bus=with_line(bus, line), unit=unit, plant_file=plant_file, line=line)
        known = next((each for each in bus.devices if each.unit == unit), None)
        if known is None and asked is None and is_broadcast(bus, unit):
            known = next((each for each in bus.devices if each.profile.broadcast), None)
        if known is None:
            targets.append(replace(found, profile=asked, profile_source=profile))
        elif asked is None or asked.name == known.profile.name:
            found = replace(found, profile=known.profile, profile_source=known.profile_path)
            targets.append(replace(found, name=known.name if known.unit == unit else None))
        elif not several:
            raise ConfigError(
                f"{target} has {known.name} as {known.profile.name}, not {asked.name}"
            )
    if not targets:
        raise ConfigError(f"{target} has no device of the profile {profile} among {device!r}")
    return Targets(targets, several)


def as_integer(text: str) -> int | None:
    """The number in decimal or 0x text. Leading zeros do not make it octal."""
    text = plain_minus(text).strip()
    match = re.fullmatch(r"[-+]?(?:(0x)[0-9a-f]{1,20}|[0-9]{1,20})", text, re.IGNORECASE)
    return int(text, 16 if match[1] else 10) if match else None


def as_address(chosen: Targets, text: str) -> int | None:
    """The wire address that `text` is, unless it is a point's name."""
    named = any(each.profile is not None and text in each.profile for each in chosen.targets)
    return None if named else as_integer(text)


def table_option(command: F) -> F:
    choice = click.Choice([table.value for table in Table], case_sensitive=False)
    return click.option("--table", type=choice, help="For an address.  [default: holding]")(command)


def only_for_addresses(**options: object) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise click.UsageError(f"--{name} goes with an address, and not with named points")
