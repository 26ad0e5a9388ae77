"""A ramp/soak program as a file."""

import os
from dataclasses import asdict
from typing import Annotated, Any

from rtubus.controller.backup_file import as_typed
from rtubus.controller.programs import Program, Segment
from rtubus.files import Before, FileTable, empty, read_document
from rtubus.files.saving import entry

FORMAT = 1

# The device's profile judges the values, when they are written.
_Value = Annotated[Any, Before(as_typed)]


class _Segment(FileTable):
    setpoint: _Value
    soak: _Value
    gradient: _Value = None
    band: _Value = None
    events: str | None = None


class _File(FileTable):
    time_unit: str
    start: _Value = None
    end: _Value = None
    end_time: _Value = None
    repeats: _Value = None
    continues: _Value = None
    segment: list[_Segment] = empty()


def program_text(program: Program) -> str:
    page = "" if program.page is None else f" of page {program.page}"
    lines = [f"# Program {program.number}{page}.", entry("format", FORMAT)]
    settings = asdict(program)
    keys = _File.keys()
    lines += [entry(k, v) for k, v in settings.items() if k in keys and v is not None]
    for segment in settings["segments"]:
        lines += ["", "[[segment]]", *(entry(k, v) for k, v in segment.items() if v is not None)]
    return "\n".join(lines) + "\n"


def load_program(path: str | os.PathLike[str]) -> Program:
    document = read_document(path, "program file", newest_format=FORMAT)
    file = document.validate(_File)
    document.finish()
    settings = file.as_dict()
    return Program(segments=[Segment(**each.given) for each in settings.pop("segment")], **settings)
