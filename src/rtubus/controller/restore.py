"""Comparing a device with a backup, and bringing it back to one."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from rtubus.controller.backup import (
    Backup,
    confirm_family,
    load_backup,
    page_of,
    read_parameters,
    stored_points,
)
from rtubus.controller.backup_check import Checked
from rtubus.controller.changes import Change, ChangeReport
from rtubus.controller.identity import Identity
from rtubus.controller.parameters import Held, shown
from rtubus.controller.programs import Programs
from rtubus.controller.protocol import Controller
from rtubus.controller.update import Progress, Update
from rtubus.errors import ConfigError
from rtubus.profiles import Certainty, Profile, Raw, Value

Source = Backup | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Difference:
    """A parameter that the device and the backup do not agree on. None stands for "unavailable",
    and text such as "raw 175" for a register that has no documented meaning."""

    point: str
    device: Value | None
    backup: Value | None


async def diff(device: Controller, source: Source) -> list[Difference]:
    """See `Device.diff`."""
    checked = Checked(_as_backup(source), device.profile)
    await confirm_family(device)
    held = await read_parameters(device)
    wanted = checked.wanted(held, strict=False)
    meant = {**held, **dict.fromkeys(checked.unavailable), **wanted}
    differences = []
    for point in stored_points(device.profile):
        if (name := point.name) in checked:
            coded = name in wanted or name in checked.unavailable
            ours, theirs = (
                shown(point, meant) if coded else checked.values[name],
                shown(point, held),
            )
            if ours != theirs:
                differences.append(Difference(point=name, device=theirs, backup=ours))
    return differences


async def restore(
    device: Controller, source: Source, *, dry_run: bool, force: bool, progress: Progress | None
) -> ChangeReport:
    """See `Device.restore`."""
    backup, profile = _as_backup(source), device.profile
    checked = Checked(backup, profile)
    identity = await confirm_family(device)
    held = await read_parameters(device)
    wanted = checked.wanted(held)
    _check_whole(profile, checked, wanted, held)
    left_out = list(_left_out(profile, checked, wanted, held))
    wanted = {name: raw for name, raw in wanted.items() if not profile.point(name).dangerous}

    changing = [name for name, raw in wanted.items() if held[name] != raw]
    doubts = list(_doubts(profile, backup, identity, held, changing)) if changing else []
    if changing and "program1.setpoint1" in profile:
        state = await Programs(device).state()
        doubts += [f"program {state.number} is under way ({state.status})"] * state.under_way
    notes = list(_notes(profile, checked, identity, held))
    notes += [f"{'Forced, though' if force else 'This needs force:'} {doubt}." for doubt in doubts]
    update = Update(device, wanted, held, left_out=left_out, notes=notes)
    if dry_run:
        return update.preview()
    if doubts and not force:
        raise ConfigError(
            f"{device.name}: {doubt}. Nothing was written; force restores all the same"
            for doubt in doubts
        )
    return await update.run(progress)


def _as_backup(source: Source) -> Backup:
    return source if isinstance(source, Backup) else load_backup(source)


def _check_whole(profile: Profile, checked: Checked, wanted: Mapping[str, Raw], held: Held) -> None:
    """Refuse a backup that would rescale a value which it does not hold, or has no scale."""
    rescaled: dict[str, list[str]] = {}
    for point in stored_points(profile):
        scale = point.selector or ""
        if point.name in checked.values and point.name not in wanted:
            raise ConfigError(f"{checked.source}: {point.name} needs {scale}, which is unavailable")
        moves = scale in wanted and wanted[scale] != held[scale]
        if moves and point.name not in checked and held[point.name] is not None:
            rescaled.setdefault(scale, []).append(point.name)
    if rescaled:
        raise ConfigError(
            f"{checked.source} changes {scale}, but lacks parameters whose meaning would change "
            f"with it: {', '.join(names)}"
            for scale, names in rescaled.items()
        )


def _left_out(
    profile: Profile, checked: Checked, wanted: Mapping[str, Raw], held: Held
) -> Iterator[Change]:
    for name, raw in wanted.items():
        if (point := profile.point(name)).dangerous and held[name] != raw:
            yield Change(
                point=name,
                before=shown(point, held),
                wanted=shown(point, {**held, **wanted}),
                status="left out",
                reason="it can cut the link",
            )
    for name, value in checked.others.items():
        point = profile.point(name)
        reason = "it starts an action" if point.command else "it is not a stored parameter"
        before = shown(point, held)
        yield Change(point=name, before=before, wanted=value, status="left out", reason=reason)


def _doubts(
    profile: Profile, backup: Backup, identity: Identity, held: Held, changing: list[str]
) -> Iterator[str]:
    if identity.certainty is Certainty.POSSIBLE:
        yield f"it is only possibly a {identity.model} ({identity.note})"
    codes = {backup.model_code, identity.model_code}
    if identity.certainty is Certainty.PROBABLE and len(codes - {None}) > 1:
        yield (
            f"its order code is {identity.model_code} and the backup's is {backup.model_code}, "
            f"and {identity.note}"
        )
    page = page_of(profile, held)
    names = (other for name in changing for other in profile.point(name).other_names)
    if backup.page not in (None, page) and any(name.startswith("program") for name in names):
        yield f"the backup has the programs of page {backup.page}, and page {page} is current"


def _notes(profile: Profile, checked: Checked, identity: Identity, held: Held) -> Iterator[str]:
    stored = stored_points(profile)
    if identity.profile is None:
        yield f"The {profile.name} profile has no identification, so the device was not checked."
    if links := [point.name for point in stored if point.dangerous]:
        yield f"Link settings ({', '.join(links)}) and actions are never restored."
    if (page := page_of(profile, held)) is not None:
        yield f"The programs are those of the current page, {page}."
    if missing := [point.name for point in stored if point.name not in checked]:
        names = ", ".join(missing[:8]) + f" and {len(missing) - 8} more" * (len(missing) > 8)
        yield f"Not in the backup, and so not restored: {names}."
