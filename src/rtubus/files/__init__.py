"""Reading a user's file with its mistakes located, and writing one safely.

    class Line(FileTable):
        port: str
        timeout: Duration = 0.5

    class Plant(FileTable):
        bus: list[Line]

    document = read_document(path, "plant file")
    plant = document.validate(Plant)            # entries with mistakes are noted and left out
    for line in plant.bus:
        if ...:
            document.problem((*line.where, "port"), "this port is used twice")
    document.finish()                           # one ConfigError with every mistake

Each mistake reads `FILE:LINE: KEY: what is wrong; did you mean ...?`.
"""

from rtubus.files.document import Document, read_document
from rtubus.files.lines import KeyPath, key_lines
from rtubus.files.scalars import (
    Before,
    Duration,
    Name,
    Text,
    between,
    fold_key,
    listed,
    not_empty,
    parse_duration,
)
from rtubus.files.tables import FileTable, empty, sound_part
from rtubus.files.text import encoding_of

__all__ = [
    "Before",
    "Document",
    "Duration",
    "FileTable",
    "KeyPath",
    "Name",
    "Text",
    "between",
    "empty",
    "encoding_of",
    "fold_key",
    "key_lines",
    "listed",
    "not_empty",
    "parse_duration",
    "read_document",
    "sound_part",
]
