"""What `backup`, `diff` and `restore` share: a folder with a file for each device."""

import os
from collections.abc import Sequence
from urllib.parse import quote

import click

from rtubus.cli.target import Target
from rtubus.errors import ConfigError

UNSAFE = '/\\:*?"<>|%'
"""What some file system does not take in a name. Backups travel on memory sticks."""

doubt_option = click.option(
    "--force", is_flag=True, help="Go on even if the device does not identify as its profile."
)


def is_folder(path: str) -> bool:
    return os.path.isdir(path) or path.endswith(os.sep)


def files_in(folder: str, targets: Sequence[Target]) -> dict[str, str]:
    """Each device's file, by the device's label: its name, and .toml."""
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise ConfigError(f"{folder} is not a folder, and several devices need a file each")
    return {target.label: os.path.join(folder, _file_name(target.label)) for target in targets}


def _file_name(device: str) -> str:
    letters = (quote(c, safe="") if c in UNSAFE or not c.isprintable() else c for c in device)
    name = "".join(letters) + ".toml"
    return f"%2E{name[1:]}" if name.startswith(".") else name
