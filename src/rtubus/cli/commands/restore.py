"""`rtubus diff` and `restore`."""

import os
from collections.abc import Callable
from dataclasses import astuple
from functools import partial

import click

from rtubus.cli import FAILED
from rtubus.cli.access import BULK_READING, BULK_WRITING, AnyDevice, Line, on_device
from rtubus.cli.backup_files import doubt_option, files_in, is_folder
from rtubus.cli.changes import (
    CHANGE_COLUMNS,
    NOTHING_TO_WRITE,
    change_rows,
    dry_run_option,
    outcome_of,
    print_changes,
    print_report,
)
from rtubus.cli.output import counted, format_option, notice, print_rows
from rtubus.cli.progress import progress_bar
from rtubus.cli.runtime import Interrupted
from rtubus.cli.several import Round, Task, yes_option
from rtubus.cli.streams import tell
from rtubus.cli.target import Target, Targets, targets_arguments
from rtubus.controller import restore as restoring
from rtubus.controller.backup import Backup, load_backup
from rtubus.controller.backup_check import Checked
from rtubus.controller.changes import ChangeReport, Incomplete
from rtubus.errors import ConfigError

RESTORES_AT_ONCE = 2
"""On each line: enough to keep it busy, while an interruption leaves few devices half done."""


@click.command()
@targets_arguments
@click.argument("file", metavar="FILE | FOLDER")
@click.option("--exit-code", is_flag=True, help="Exit with 1 if anything differs.")
@doubt_option
@format_option
def diff(chosen: Targets, file: str, exit_code: bool, force: bool, form: str) -> None:
    """List the parameters in which a device differs from the backup FILE.

    With a FOLDER, each device is compared with its own file there.
    """
    backups = _Backups(file, chosen)

    async def work(line: Line, task: Task) -> None:
        saved = backups.of(task.target)
        async with line.device(task.target, BULK_READING) as device:
            differences, whose = await restoring.compare(device, saved, force=force)
        task.rows = list(map(astuple, differences))
        task.detail = counted(len(differences), "difference")
        task.notes = [whose] if whose else []

    if chosen.several:
        devices = backups.round()
        with devices.reporting(("point", "value", "backup"), form):
            devices.run("Comparing", work)
        differs = any(task.rows for task in devices.tasks)
    else:
        compare = partial(restoring.compare, backup=backups.of(chosen.first), force=force)
        differences, whose = on_device(chosen.first, BULK_READING, compare)
        if whose:
            tell(whose)
        differs = bool(differences)
        if differs or form != "table":
            print_rows(("point", "device", "backup"), map(astuple, differences), form)
        notice(f"{counted(len(differences), 'difference')}.")
    if differs and exit_code:
        raise SystemExit(FAILED)


@click.command()
@targets_arguments
@click.argument("file", metavar="FILE | FOLDER")
@dry_run_option
@click.option(
    "--force",
    is_flag=True,
    help="Go on despite a program or timer under way, another page of programs, a value that "
    "cannot be restored, or a device that does not identify as its profile.",
)
@yes_option
@format_option
def restore(chosen: Targets, file: str, dry_run: bool, force: bool, yes: bool, form: str) -> None:
    """Write what differs from the backup FILE to a device, and read it back.

    With a FOLDER, each device gets its own file there. For several devices it shows what it would
    write, and asks first.

    Link settings and actions are left out. If it fails or is interrupted, it says what was, was
    not, and may have been written; running it again finishes the job.
    """
    backups = _Backups(file, chosen)
    if not chosen.several:
        _restore_one(chosen.first, backups.of(chosen.first), dry_run, force, form)
        return

    async def work(line: Line, task: Task, *, writes: bool) -> None:
        def progress(report: ChangeReport) -> None:
            task.rows, task.notes = change_rows(report), report.notes

        saved = backups.of(task.target)
        async with line.device(task.target, BULK_WRITING if writes else BULK_READING) as device:
            report = await restoring.restore(
                device, saved, dry_run=not writes, force=force, progress=progress
            )
        progress(report)
        # A device with nothing to write gets no second visit, so this is its last word.
        task.detail = outcome_of(report) if report.changes or dry_run else NOTHING_TO_WRITE

    devices = backups.round()
    if not (yes or dry_run):
        devices.run("Comparing", partial(work, writes=False))
        devices.ask(CHANGE_COLUMNS, "Restore")
    with devices.reporting(CHANGE_COLUMNS, form):
        title = "Comparing" if dry_run else "Restoring"
        devices.run(title, partial(work, writes=not dry_run), at_once=RESTORES_AT_ONCE)


def _restore_one(target: Target, saved: Backup, dry_run: bool, force: bool, form: str) -> None:
    latest = None

    async def main(move: Callable[[int, int], None], device: AnyDevice) -> ChangeReport:
        def progress(report: ChangeReport) -> None:
            nonlocal latest
            latest, done = report, len(report.points("written"))
            move(done, done + len(report.points("planned")) + 1)

        return await restoring.restore(
            device, saved, dry_run=dry_run, force=force, progress=progress
        )

    try:
        with progress_bar("Restoring") as move:
            use = BULK_READING if dry_run else BULK_WRITING
            report = on_device(target, use, partial(main, move))
    except Incomplete as error:
        print_changes(error.report, form)
        raise
    except Interrupted:
        tell(str(latest or "Nothing was written."))
        if latest:
            print_changes(latest, form)
        raise
    print_report(report, form)


class _Backups:
    """Each device's backup: its own file in a folder, or else one file for all of them."""

    def __init__(self, path: str, chosen: Targets) -> None:
        self._targets = chosen.targets
        self._files = dict.fromkeys((target.label for target in chosen.targets), path)
        if is_folder(path):
            if not os.path.isdir(path):
                raise ConfigError(f"{path}: there is no such folder")
            self._files = files_in(path, chosen.targets)
        self._loaded: dict[str, Backup] = {}

    def of(self, target: Target) -> Backup:
        """Ask for it before the port is opened, so that a wrong file is reported first."""
        if target.label not in self._loaded:
            saved = load_backup(self._files[target.label])
            Checked(saved, target.require_profile())  # raises for its mistakes
            self._loaded[target.label] = saved
        return self._loaded[target.label]

    def round(self) -> Round:
        devices = Round(self._targets)
        devices.skip_those_without("stored parameters")
        devices.check(self.of)
        return devices
