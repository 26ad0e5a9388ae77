"""A device's parameters at one time, and how they are written down."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

from rtubus.controller.backup_file import FORMAT, FileNotes, keep_displaced, read_backup
from rtubus.controller.identity import confirm_family
from rtubus.controller.origin import Origin
from rtubus.controller.parameters import (
    RawValues,
    is_writable,
    rescaling,
    stored_points,
    value_of,
    with_context,
)
from rtubus.controller.parts import require
from rtubus.controller.programs import PAGE
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_steady
from rtubus.errors import BadReply
from rtubus.files.saving import entry, literal, replace_file
from rtubus.profiles import Profile, Raw, Value


class _Named(Protocol):
    @property
    def name(self) -> str | None: ...

    @property
    def unit(self) -> int: ...


@dataclass(frozen=True, kw_only=True)
class Backup:
    """The stored parameters of a device. `Device.backup` and `load_backup` make them.

    profile: the profile's name.
    parameters: values in engineering units, as `Device.write` takes them.
    raw: the registers of those whose value is outside the documented range or coding.
    unavailable: those that the device, as it was configured, did not have.
    page: the page of programs that was current, where there are pages.
    taken, device, unit, model, model_code, firmware, serial: when it was taken, and from what.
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
    _notes: FileNotes = field(default_factory=FileNotes, compare=False, repr=False)

    def to_toml(self) -> str:
        """The text of the backup's file."""
        lines = ["# A backup made by rtubus.", entry("format", FORMAT)]
        remarks = self._notes.remarks
        about = ("profile", "page", "taken", "device", "unit", "model", "model_code")
        for key in (*about, "firmware", "serial"):
            if (value := getattr(self, key)) is not None:
                lines.append(entry(key, value))
        if self.unavailable:
            lines += ["", "# The device, as it was configured, did not have these."]
            lines += ["unavailable = [", *(f"  {literal(n)}," for n in self.unavailable), "]"]
        lines += ["", "[parameters]"]
        lines += [entry(n, v, remarks.get(n, "")) for n, v in self.parameters.items()]
        if self.raw:
            lines += ["", "# Registers with values outside the documented range.", "[raw]"]
            lines += [entry(n, raw, remarks.get(n, "")) for n, raw in self.raw.items()]
        return "\n".join(lines) + "\n"

    def save(self, path: str | os.PathLike[str]) -> str | None:
        """Write the file. One that is there is replaced all at once, or else left as it was.

        What it displaces is kept beside it, as `PATH.DEVICE.bak`. Unless that was a backup of the
        same device, this returns a sentence that says whose it was and where it is now.
        """
        origin = Origin(self.device, self.unit, self.serial)
        notice = keep_displaced(path, origin, {**self.parameters, **self.raw})
        replace_file(path, self.to_toml())
        return notice

    def origin_note(self, device: _Named, serial: str | None = None) -> str | None:
        """A sentence that says whose backup this is, unless it is that of `device`."""
        ours = Origin(self.device, self.unit, self.serial)
        theirs = Origin(device.name, device.unit, serial)
        if not ours.is_other_than(theirs):
            return None
        source = self._notes.path or "This"
        return f"{source} is a backup of {ours}, and not of {theirs}."


def load_backup(path: str | os.PathLike[str]) -> Backup:
    """Read a backup file, or raise `ConfigError`. `diff` and `restore` check its values."""
    fields, notes = read_backup(path)
    return Backup(**fields, _notes=notes)


def notes_of(backup: Backup) -> FileNotes:
    return backup._notes


async def read_parameters(device: Controller) -> RawValues:
    """Every stored parameter, all on one scale and from one page."""
    require(device, "stored parameters")
    profile = device.profile
    stored = [point.name for point in stored_points(profile)]
    steady = rescaling(profile) + [profile.point(name).name for name in (PAGE,) if name in profile]
    readings = await read_steady(device, with_context(profile, stored + steady), steady)
    if all(readings[name].raw is None for name in stored):
        raise BadReply(f"{device.name}: it refuses to give any of its parameters")
    return {name: reading.raw for name, reading in readings.items()}


def page_of(profile: Profile, present: RawValues) -> int | None:
    page = present[profile.point(PAGE).name] if PAGE in profile else None
    return page if isinstance(page, int) else None


async def take_backup(device: Controller, *, force: bool = False) -> Backup:
    """See `Device.backup`."""
    identity, _ = await confirm_family(device, force=force)
    present = await read_parameters(device)
    parameters, raws, unavailable, remarks = {}, {}, [], {}
    for point in stored_points(device.profile):
        if (raw := present[point.name]) is None:
            unavailable.append(point.name)
            continue
        value = value_of(point, raw, present)
        scale = present.get(point.selector or "")
        unit = (point.codings.get(scale, point.coding) if isinstance(scale, int) else point).unit
        remarks[point.name] = f"{point.description} [{unit}]" if unit else point.description
        if meaning := point.meaning(raw):
            remarks[point.name] += f" ({meaning})"
        has_scale = point.selector is None or scale is not None
        if value is not None and has_scale and is_writable(point, raw, present, present):
            parameters[point.name] = value
        else:
            raws[point.name] = raw
            if value is not None:
                remarks[point.name] += f"; reads as {value}"
    return Backup(
        profile=device.profile.name,
        parameters=parameters,
        raw=raws,
        unavailable=tuple(unavailable),
        page=page_of(device.profile, present),
        taken=datetime.now().astimezone().replace(microsecond=0),
        device=device.name,
        unit=device.unit,
        model=identity.model,
        model_code=identity.model_code,
        firmware=identity.firmware,
        serial=identity.serial,
        _notes=FileNotes(remarks=remarks),
    )
