"""A ramp/soak program as a file."""

import os
from dataclasses import asdict
from typing import Annotated, Any

import pydantic

from rtubus.controller.backup_file import as_typed
from rtubus.controller.programs import Program, Segment
from rtubus.files.document import read_document
from rtubus.files.models import FileModel
from rtubus.files.saving import entry

FORMAT = 1

# The device's profile judges the values, when they are written.
_Value = Annotated[Any, pydantic.BeforeValidator(as_typed)]


class _Segment(FileModel):
    setpoint: _Value
    soak: _Value
    gradient: _Value = None
    band: _Value = None
    events: str | None = None


class _File(FileModel):
    time_unit: str
    start: _Value = None
    end: _Value = None
    end_time: _Value = None
    repeats: _Value = None
    continues: _Value = None
    segment: list[_Segment] = pydantic.Field(default_factory=list)


def program_text(program: Program) -> str:
    page = "" if program.page is None else f" of page {program.page}"
    lines = [f"# Program {program.number}{page}.", entry("format", FORMAT)]
    settings = asdict(program)
    lines += [entry(k, v) for k, v in settings.items() if k in _File.model_fields and v is not None]
    for segment in settings["segments"]:
        lines += ["", "[[segment]]", *(entry(k, v) for k, v in segment.items() if v is not None)]
    return "\n".join(lines) + "\n"


def load_program(path: str | os.PathLike[str]) -> Program:
    document = read_document(path, "program file", newest_format=FORMAT)
    file = document.validate(_File)
    document.finish()
    segments = [Segment(**each.model_dump(exclude_none=True)) for each in file.segment]
    return Program(segments=segments, **file.model_dump(exclude={"segment"}))
