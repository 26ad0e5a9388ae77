"""Reading a backup file."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import pydantic

from rtubus.files.document import read_document
from rtubus.files.lines import KeyPath
from rtubus.files.models import FileModel


class _File(FileModel):
    profile: str
    parameters: dict[str, Any]
    raw: dict[str, Any] = pydantic.Field(default_factory=dict)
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


def read_backup(path: str | os.PathLike[str], newest_format: int) -> dict[str, Any]:
    """The fields of a `Backup`."""
    document = read_document(path, "backup", newest_format=newest_format)
    if not any(key.strip().casefold() == "parameters" for key in document.data):
        document.problem((), "this is not a backup: it has no [parameters]")
        document.finish()
    file = document.validate(_File)
    if document.format is None:
        document.problem((), f"a backup starts with the line `format = {newest_format}`")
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
    return dict(
        **file.model_dump(exclude={"parameters", "raw"}),
        parameters=tables["parameters"],
        raw=tables["raw"],
        _places=places | {"": os.fspath(path)},
        _ends_in_a_number=bool(re.search(r"^[^#\n]*\d\Z", document.text, re.MULTILINE)),
    )


def _flattened(table: Mapping[str, Any], keys: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """A name such as IO4.F, typed without quotes, is a table within a table to TOML."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, (*keys, key))
        else:
            yield (*keys, key), value
