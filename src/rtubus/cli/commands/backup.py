"""`rtubus backup`."""

import os
from collections.abc import Iterator
from functools import partial

import click

from rtubus.cli.access import BULK_READING, Line, on_device
from rtubus.cli.backup_files import doubt_option, files_in, is_folder
from rtubus.cli.output import counted, notice, print_text
from rtubus.cli.several import Round, Task
from rtubus.cli.streams import tell
from rtubus.cli.target import Target, Targets, targets_arguments
from rtubus.controller.backup import Backup, take_backup
from rtubus.errors import ConfigError
from rtubus.files.document import read_document
from rtubus.files.saving import check_destination
from rtubus.tasks import in_thread


@click.command()
@targets_arguments
@click.argument("file", default="-", metavar="[FILE | FOLDER]")
@doubt_option
def backup(chosen: Targets, file: str, force: bool) -> None:
    """Save a device's parameters to FILE, or print them. Several devices go to a FOLDER.

    \b
      rtubus backup plant.toml oven1 oven1.toml
      rtubus backup plant.toml all backups/
      rtubus backup /dev/ttyUSB0 7 --profile x34 cold-room.toml

    A file is replaced all at once, and is left alone if the backup fails. The backup that it held
    is kept beside it. A TOML file of another kind, such as a plant file, is not replaced.
    """
    if chosen.several:
        _back_up_several(chosen.targets, file, force)
        return
    if file != "-":
        if is_folder(file):
            file = files_in(file, chosen.targets)[chosen.first.label]
        _check_destination(file)
    taken = on_device(chosen.first, BULK_READING, partial(take_backup, force=force))
    if file == "-":
        print_text(taken.to_toml())
    else:
        displaced = taken.save(file)
        notice(f"{_size(taken)} saved to {file}.")
        if displaced:
            tell(displaced)
    for note in _gaps(taken):
        notice(note)


def _back_up_several(targets: list[Target], folder: str, force: bool) -> None:
    if folder == "-" or (folder.casefold().endswith(".toml") and not is_folder(folder)):
        raise click.UsageError("several devices need a FOLDER, which gets a file for each")
    files = files_in(folder, targets)

    async def work(line: Line, task: Task) -> None:
        file = files[task.target.label]
        await in_thread(partial(_check_destination, file))
        async with line.device(task.target, BULK_READING) as device:
            taken = await take_backup(device, force=force)
        displaced = await in_thread(partial(taken.save, file))
        task.detail = f"{_size(taken)} in {file}"
        task.notes = [*filter(None, [displaced]), *_gaps(taken)]

    devices = Round(targets)
    devices.skip_those_without("stored parameters")
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"{folder}: cannot make the folder: {error.strerror}") from None
    with devices.reporting(()):
        devices.run("Backing up", work)


def _gaps(taken: Backup) -> Iterator[str]:
    if taken.raw:
        yield f"Outside the documented range, and kept raw: {', '.join(taken.raw)}."
    if taken.unavailable:
        yield f"Not available in this configuration: {', '.join(taken.unavailable)}."
    if taken.page is not None:
        yield f"The programs are those of the current page, {taken.page}."


def _size(taken: Backup) -> str:
    return counted(len(taken.parameters) + len(taken.raw), "parameter")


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
