"""The one place that reads a user's TOML file: plant files, profiles and backups.

    class Line(FileModel):
        port: str
        timeout: Duration = 0.5

    class Plant(FileModel):
        bus: list[Line]

    document = read_document(path, "plant file")
    plant = document.validate(Plant)            # entries with mistakes are noted and left out
    for line in plant.bus:
        if ...:
            document.problem((*line.where, "port"), "this port is used twice")
    document.finish()                           # one ConfigError with every mistake

Each mistake reads `FILE:LINE: KEY: what is wrong; did you mean ...?`.
"""

from rtubus.profiles.files.document import Document, read_document
from rtubus.profiles.files.lines import KeyPath
from rtubus.profiles.files.models import Duration, FileModel, parse_duration
from rtubus.profiles.names import suggest

__all__ = [
    "Document",
    "Duration",
    "FileModel",
    "KeyPath",
    "parse_duration",
    "read_document",
    "suggest",
]
