"""Comparing a device with a backup, and bringing it back to one."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from rtubus.controller.backup import Backup, load_backup, page_of, read_parameters
from rtubus.controller.backup_check import Checked
from rtubus.controller.changes import Change, ChangeReport
from rtubus.controller.groups import groups_of
from rtubus.controller.identity import confirm_family, is_identifiable
from rtubus.controller.parameters import RawValues, count, shown, stored_points, time_remarks
from rtubus.controller.protocol import Controller
from rtubus.controller.restore_guards import model_doubts, obstacle_doubts, state_doubts
from rtubus.controller.update import Progress, Update
from rtubus.errors import ConfigError
from rtubus.profiles import Profile, Raw, Value
from rtubus.spelling import some_of

log = logging.getLogger("rtubus")

Source = Backup | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Difference:
    """A parameter that the device and the backup do not agree on. None stands for "unavailable",
    and text such as "raw 175" for a register that has no documented meaning."""

    point: str
    device: Value | None
    backup: Value | None


async def diff(device: Controller, source: Source, *, force: bool = False) -> list[Difference]:
    """See `Device.diff`."""
    differences, _ = await compare(device, _as_backup(source), force=force)
    return differences


async def compare(
    device: Controller, backup: Backup, *, force: bool
) -> tuple[list[Difference], str | None]:
    """The differences, and a sentence on whose backup it is, if it is another device's."""
    checked = Checked(backup, device.profile)
    identity, _ = await confirm_family(device, force=force)
    present = await read_parameters(device)
    wanted = checked.wanted(present, strict=False)
    meant = {**present, **dict.fromkeys(checked.unavailable), **wanted}
    differences = []
    for point in stored_points(device.profile):
        if (name := point.name) in checked:
            coded = name in wanted or name in checked.unavailable
            saved = shown(point, meant) if coded else checked.values[name]
            if saved != (actual := shown(point, present)):
                differences.append(Difference(point=name, device=actual, backup=saved))
    return differences, backup.origin_note(device, identity.serial)


async def restore(
    device: Controller,
    source: Source,
    *,
    dry_run: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> ChangeReport:
    """See `Device.restore`."""
    backup, profile = _as_backup(source), device.profile
    checked = Checked(backup, profile)
    identity, misfit = await confirm_family(device, force=force)
    present = await read_parameters(device)
    wanted = checked.wanted(present)
    _check_whole(profile, checked, wanted, present)
    meant = {**present, **wanted}

    skipped = dict(_never_restored(profile, wanted, present))
    wanted = {name: raw for name, raw in wanted.items() if name not in skipped}
    obstacles = Update(device, wanted, present).obstacles()
    for name in _beyond_program_ends(profile, meant):
        if obstacles.pop(name, None):
            skipped[name] = "it lies beyond its program's end, and cannot be written"
            del wanted[name]

    doubts = [misfit] if misfit else []
    if changing := [name for name, raw in wanted.items() if present[name] != raw]:
        doubts += model_doubts(backup, identity)
        doubts += await state_doubts(device, backup, present, changing)
        doubts += obstacle_doubts(profile, obstacles, meant)
    whose = backup.origin_note(device, identity.serial)
    notes = [whose] if whose else []
    notes += [*time_remarks(profile, checked.values, meant), *_notes(profile, checked, present)]
    notes += [f"{'Forced, though' if force else 'This needs force:'} {doubt}." for doubt in doubts]
    left_out = list(_left_out(profile, checked, skipped, present, meant))
    update = Update(device, wanted, present, left_out=left_out, notes=notes)
    if dry_run:
        return update.preview()
    if doubts and not force:
        raise ConfigError(
            [
                *(f"{device.name}: {doubt}." for doubt in doubts),
                "Nothing was written; force goes on all the same, and restores what it can",
            ]
        )
    if obstacles:
        log.warning("%s: restoring all but %s", device.name, ", ".join(obstacles))
    return await update.run(progress)


def _as_backup(source: Source) -> Backup:
    return source if isinstance(source, Backup) else load_backup(source)


def _check_whole(
    profile: Profile, checked: Checked, wanted: Mapping[str, Raw], present: RawValues
) -> None:
    """Refuse a backup that would rescale a value which it lacks, or has no scale for a value."""
    rescaled: dict[str, list[str]] = {}
    for point in stored_points(profile):
        scale = point.selector or ""
        if point.name in checked.values and point.name not in wanted:
            raise ConfigError(f"{checked.source}: {point.name} needs {scale}, which is unavailable")
        moves = scale in wanted and wanted[scale] != present[scale]
        if moves and point.name not in checked and present[point.name] is not None:
            rescaled.setdefault(scale, []).append(point.name)
    if rescaled:
        raise ConfigError(
            f"{checked.source} changes {scale}, but lacks parameters whose meaning would change "
            f"with it: {', '.join(names)}"
            for scale, names in rescaled.items()
        )


def _never_restored(
    profile: Profile, wanted: Mapping[str, Raw], present: RawValues
) -> Iterator[tuple[str, str]]:
    """Link settings, and programs or a timer that the device lacks altogether. Each with why."""
    yield from ((name, "it can cut the link") for name in wanted if profile.point(name).dangerous)
    for group in groups_of(profile):
        if all(present[name] is None for name in group.members):
            reason = f"the device does not have {group.title}"
            yield from ((name, reason) for name in group.members if name in wanted)


def _beyond_program_ends(profile: Profile, meant: RawValues) -> Iterator[str]:
    """The setpoints of segments that are never run."""
    for program in range(1, count(profile, "program{}.setpoint1") + 1):
        pattern, ended = f"program{program}.setpoint{{}}", False
        for segment in range(1, count(profile, pattern) + 1):
            point = profile.point(pattern.format(segment))
            if ended:
                yield point.name
            ended = ended or shown(point, meant) == "end"


def _left_out(
    profile: Profile,
    checked: Checked,
    skipped: Mapping[str, str],
    present: RawValues,
    meant: RawValues,
) -> Iterator[Change]:
    for name, reason in skipped.items():
        if present[name] != meant[name]:
            before, wanted = (shown(profile.point(name), raws) for raws in (present, meant))
            yield Change(point=name, before=before, wanted=wanted, status="left out", reason=reason)
    for name, value in checked.others.items():
        point = profile.point(name)
        reason = "it starts an action" if point.command else "it is not a stored parameter"
        before = shown(point, present)
        yield Change(point=name, before=before, wanted=value, status="left out", reason=reason)


def _notes(profile: Profile, checked: Checked, present: RawValues) -> Iterator[str]:
    stored = stored_points(profile)
    if not is_identifiable(profile):
        yield f"The {profile.name} profile has no identification, so the device was not checked."
    if links := [point.name for point in stored if point.dangerous]:
        yield f"Link settings ({', '.join(links)}) and actions are never restored."
    if (page := page_of(profile, present)) is not None:
        yield f"The programs are those of the current page, {page}."
    if missing := [point.name for point in stored if point.name not in checked]:
        yield f"Not in the backup, and so not restored: {some_of(missing, 8)}."
