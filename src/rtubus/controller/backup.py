"""A device's parameters at one time, and how they are written down."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from rtubus.controller.identity import Identity, identify, is_identifiable
from rtubus.controller.parameters import (
    Held,
    is_writable,
    read_steady,
    rescaling,
    value_of,
    with_context,
)
from rtubus.controller.programs import PAGE
from rtubus.controller.protocol import Controller
from rtubus.errors import BadReply, ConfigError
from rtubus.files.saving import entry, literal, replace_file
from rtubus.profiles import Point, Profile, Raw, Value

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Backup:
    """The stored parameters of a device. `Device.backup` and `load_backup` make them.

    profile: the profile's name.
    parameters: values in engineering units, as `Device.write` takes them.
    raw: the registers of those whose value is outside the documented range or coding.
    unavailable: those that the device, as it was configured, did not have.
    page: the page of programs that was current, where there are pages.
    taken, device, unit, model, model_code, firmware, serial: when and whence it was taken.
    """

    profile: str
    parameters: Mapping[str, Value]
    raw: Mapping[str, Raw] = field(default_factory=dict)
    unavailable: tuple[str, ...] = ()
    page: int | None = None
    taken: datetime | None = None
    device: str | None = None
    unit: int | None = None
    model: str | None = None
    model_code: str | None = None
    firmware: str | None = None
    serial: str | None = None
    _remarks: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)
    _places: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)
    _ends_in_a_number: bool = field(default=False, compare=False, repr=False)

    def to_toml(self) -> str:
        """The text of the backup's file."""
        lines = ["# A backup made by rtubus.", entry("format", FORMAT)]
        about = ("profile", "page", "taken", "device", "unit", "model", "model_code")
        for key in (*about, "firmware", "serial"):
            if (value := getattr(self, key)) is not None:
                lines.append(entry(key, value))
        if self.unavailable:
            lines += ["", "# The device, as it was configured, did not have these."]
            lines += ["unavailable = [", *(f"  {literal(n)}," for n in self.unavailable), "]"]
        lines += ["", "[parameters]"]
        lines += [entry(n, v, self._remarks.get(n, "")) for n, v in self.parameters.items()]
        if self.raw:
            lines += ["", "# Registers that held values outside the documented range.", "[raw]"]
            lines += [entry(n, raw, self._remarks.get(n, "")) for n, raw in self.raw.items()]
        return "\n".join(lines) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file. One that is there is replaced all at once, or else left as it was."""
        replace_file(path, self.to_toml())


def load_backup(path: str | os.PathLike[str]) -> Backup:
    """Read a backup file, or raise `ConfigError`. `diff` and `restore` check its values."""
    from rtubus.controller.backup_file import read_backup  # here, as pydantic is slow to load

    return Backup(**read_backup(path, FORMAT))


def stored_points(profile: Profile) -> list[Point]:
    """The parameters that a backup holds, in the order of their addresses."""
    points = [
        point
        for point in profile.points.values()
        if point.stored and point.readable and point.writable and not point.command
    ]
    names = {point.name for point in points}
    whole = (point for point in points if point.parent not in names)
    return sorted(whole, key=lambda point: (point.table, max(point.addresses)))


async def confirm_family(device: Controller) -> Identity:
    """The device's identity. Raises `ConfigError` unless it fits the device's profile."""
    if not is_identifiable(device.profile):
        return Identity()
    identity = await identify(device)
    if identity.profile != device.profile.name:
        found = f"a {identity.model} (profile {identity.profile})" if identity.profile else None
        raise ConfigError(
            f"{device.name}: unit {device.unit} was declared as {device.profile.name}, but it "
            f"identifies as {found or 'something else'}; `rtubus identify` tells what is there"
        )
    return identity


async def read_parameters(device: Controller) -> Held:
    """Every stored parameter, all on one scale and from one page."""
    profile = device.profile
    stored = [point.name for point in stored_points(profile)]
    if not stored:
        raise ConfigError(f"{device.name}: the {profile.name} profile has no stored parameters")
    steady = rescaling(profile) + [profile.point(name).name for name in (PAGE,) if name in profile]
    readings = await read_steady(device, with_context(profile, stored + steady), steady)
    if all(readings[name].raw is None for name in stored):
        raise BadReply(f"{device.name}: it refuses to give any of its parameters")
    return {name: reading.raw for name, reading in readings.items()}


def page_of(profile: Profile, held: Held) -> int | None:
    page = held[profile.point(PAGE).name] if PAGE in profile else None
    return page if isinstance(page, int) else None


async def take_backup(device: Controller) -> Backup:
    """See `Device.backup`."""
    identity = await confirm_family(device)
    held = await read_parameters(device)
    parameters, raws, unavailable, remarks = {}, {}, [], {}
    for point in stored_points(device.profile):
        if (raw := held[point.name]) is None:
            unavailable.append(point.name)
            continue
        value = value_of(point, raw, held)
        scale = held.get(point.selector or "")
        unit = (point.codings.get(scale, point.coding) if isinstance(scale, int) else point).unit
        remarks[point.name] = point.description + f" [{unit}]" * bool(unit)
        has_scale = point.selector is None or scale is not None
        if value is not None and has_scale and is_writable(point, raw, held, held):
            parameters[point.name] = value
        else:
            raws[point.name] = raw
            remarks[point.name] += f"; reads as {value}" * (value is not None)
    return Backup(
        profile=device.profile.name,
        parameters=parameters,
        raw=raws,
        unavailable=tuple(unavailable),
        page=page_of(device.profile, held),
        taken=datetime.now().astimezone().replace(microsecond=0),
        device=device.name,
        unit=device.unit,
        model=identity.model,
        model_code=identity.model_code,
        firmware=identity.firmware,
        serial=identity.serial,
        _remarks=remarks,
    )
