"""Reading a backup file, and keeping one that a newer backup displaces."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from rtubus.controller.origin import Origin
from rtubus.errors import ConfigError
from rtubus.files import FileTable, KeyPath, empty, read_document
from rtubus.files.saving import check_destination, replace_file
from rtubus.files.text import MAX_BYTES

FORMAT = 1


@dataclass(frozen=True)
class FileNotes:
    """What a backup's file has beside its values. `places` has each parameter's "FILE:LINE"."""

    path: str = ""
    places: Mapping[str, str] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)
    ends_in_a_number: bool = False


class _File(FileTable):
    profile: str
    parameters: dict[str, Any]
    raw: dict[str, Any] = empty()
    unavailable: tuple[str, ...] = ()
    page: int | None = None
    taken: datetime | None = None
    device: str | None = None
    unit: int | None = None
    model: str | None = None
    model_code: str | None = None
    firmware: str | None = None
    serial: str | None = None


def as_typed(value: Any) -> Any:
    """TOML takes a bare inf for a number, where the word on the display was meant."""
    return "inf" if value == math.inf else value


def read_backup(path: str | os.PathLike[str]) -> tuple[dict[str, Any], FileNotes]:
    """The fields of a `Backup`, and the notes on its file."""
    document = read_document(path, "backup", newest_format=FORMAT)
    if not any(key.strip().casefold() == "parameters" for key in document.data):
        document.problem((), "this is not a backup: it has no [parameters]")
        document.finish()
    file = document.validate(_File)
    if document.format is None:
        document.problem((), f"a backup starts with the line `format = {FORMAT}`")
    tables: dict[str, dict[str, Any]] = {"parameters": {}, "raw": {}}
    places = dict.fromkeys(file.unavailable, document.locate(("unavailable",)))
    for table, values in tables.items():
        for keys, value in _flattened(getattr(file, table), ()):
            name, where = ".".join(map(str, keys)), (table, *keys)
            if name in places:
                document.problem(where, "this parameter is given twice")
            places[name] = document.locate(where)
            values[name] = tuple(value) if isinstance(value, list) else as_typed(value)
    document.finish()
    cut = bool(re.search(r"^[^#\n]*\d\Z", document.text, re.MULTILINE))
    return file.as_dict() | tables, FileNotes(os.fspath(path), places, ends_in_a_number=cut)


def keep_displaced(
    path: str | os.PathLike[str], origin: Origin, values: Mapping[str, object]
) -> str | None:
    """Copy the file at `path` aside, before a backup of `values` from `origin` takes its place.

    One copy is kept for each device. Returns a sentence about it, unless it is the same device's.
    """
    target = check_destination(path)
    if not target.exists() or not target.stat().st_size:
        return None
    if target.stat().st_size > MAX_BYTES:
        raise ConfigError(f"{path}: it is over 1 MB, so it is no backup, and was left alone")
    owner, old_values = _content(target)
    is_own = owner is not None and not owner.is_other_than(origin)
    if is_own and old_values == values:
        return None
    label = re.sub(r"[^\w.-]+", "_", owner.name)[:60] if owner and owner.name else "old"
    for number in count(1):
        middle = label if number == 1 else f"{label}.{number}"
        kept = Path(f"{os.fspath(path)}.{middle}.bak")
        if not os.path.lexists(kept) or (owner is not None and _content(kept)[0] == owner):
            break
    try:
        replace_file(kept, target.read_bytes(), like=target)
    except OSError as error:
        raise ConfigError(f"{path}: cannot keep it, and left it alone: {error.strerror}") from None
    what = "not a readable backup" if owner is None else f"a backup of {owner}"
    return None if is_own else f"{path} was {what}, and is kept as {kept}."


def _content(path: Path) -> tuple[Origin | None, dict[str, object]]:
    try:
        file, _ = read_backup(path)
    except ConfigError:
        return None, {}
    return Origin(file["device"], file["unit"], file["serial"]), file["parameters"] | file["raw"]


def _flattened(table: Mapping[str, Any], keys: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """A name such as IO4.F, typed without quotes, is a table within a table to TOML."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, (*keys, key))
        else:
            yield (*keys, key), value
