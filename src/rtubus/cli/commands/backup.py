"""`rtubus backup`, `diff` and `restore`."""

from collections.abc import Callable
from dataclasses import astuple

import click

from rtubus.cli import FAILED
from rtubus.cli.changes import dry_run_option, print_changes, print_report, progress_bar
from rtubus.cli.output import counted, format_option, notice, print_rows, print_text
from rtubus.cli.runtime import run
from rtubus.cli.streams import tell
from rtubus.cli.target import Target, on_device, target_arguments
from rtubus.controller.backup import Backup, load_backup
from rtubus.controller.backup_check import Checked
from rtubus.controller.changes import ChangeReport, Incomplete
from rtubus.errors import ConfigError
from rtubus.files.document import read_document
from rtubus.files.saving import check_destination


@click.command()
@target_arguments
@click.argument("file", default="-")
def backup(target: Target, file: str) -> None:
    """Save a device's parameters to FILE, or print them.

    \b
      rtubus backup plant.toml oven1 oven1.toml
      rtubus backup /dev/ttyUSB0 7 --profile x34 cold-room.toml

    FILE is replaced all at once, and is left alone if the backup fails. A TOML file of another
    kind, such as a plant file or a profile, is not replaced.
    """
    if file != "-":
        _check_destination(file)
    taken = on_device(target, lambda device: device.backup())
    if file == "-":
        print_text(taken.to_toml())
    else:
        taken.save(file)
        notice(f"{counted(len(taken.parameters) + len(taken.raw), 'parameter')} saved to {file}.")
    if taken.raw:
        notice(f"Outside the documented range, and kept raw: {', '.join(taken.raw)}.")
    if taken.unavailable:
        notice(f"Not available in this configuration: {', '.join(taken.unavailable)}.")
    if taken.page is not None:
        notice(f"The programs are those of the current page, {taken.page}.")


@click.command()
@target_arguments
@click.argument("file")
@click.option("--exit-code", is_flag=True, help="Exit with 1 if anything differs.")
@format_option
def diff(target: Target, file: str, exit_code: bool, form: str) -> None:
    """List the parameters in which a device differs from the backup FILE."""
    saved = _load(target, file)
    differences = on_device(target, lambda device: device.diff(saved))
    if differences or form != "table":
        print_rows(("point", "device", "backup"), map(astuple, differences), form)
    notice(f"{counted(len(differences), 'difference')}.")
    if differences and exit_code:
        raise SystemExit(FAILED)


@click.command()
@target_arguments
@click.argument("file")
@dry_run_option
@click.option(
    "--force",
    is_flag=True,
    help="Go on despite a program under way, another page of programs or a doubtful model.",
)
@format_option
def restore(target: Target, file: str, dry_run: bool, force: bool, form: str) -> None:
    """Write what differs from the backup FILE to a device, and read it back.

    Link settings and actions are left out. If it fails or is interrupted, it says what was, was
    not, and may have been written; running it again finishes the job.
    """
    saved, latest = _load(target, file), None

    async def main(move: Callable[[int, int], None]) -> ChangeReport:
        def progress(report: ChangeReport) -> None:
            nonlocal latest
            latest, done = report, len(report.points("written"))
            move(done, done + len(report.points("planned")) + 1)

        async with target.open() as (_, device):
            return await device.restore(saved, dry_run=dry_run, force=force, progress=progress)

    try:
        with progress_bar("Restoring") as move:
            report = run(main, move)
    except Incomplete as error:
        print_changes(error.report, form)
        raise
    except SystemExit:
        tell(str(latest or "Nothing was written."))
        if latest:
            print_changes(latest, form)
        raise
    print_report(report, form)


def _load(target: Target, file: str) -> Backup:
    """A wrong file is reported before the port is opened."""
    saved = load_backup(file)
    Checked(saved, target.require_profile())
    return saved


def _check_destination(file: str) -> None:
    """Plant files, profiles and programs have names much like a backup's."""
    if not check_destination(file).exists():
        return
    try:
        keys = {key.strip().casefold() for key in read_document(file, "file").data}
    except ConfigError:
        return
    if keys and "parameters" not in keys:
        raise ConfigError(f"{file} exists and is not a backup; give the backup a file of its own")
