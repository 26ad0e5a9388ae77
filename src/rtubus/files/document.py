"""A parsed file, and the list of its mistakes."""

import functools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from rtubus.errors import ConfigError
from rtubus.files.lines import KeyPath, key_lines
from rtubus.files.scalars import fold_key, shown
from rtubus.files.syntax import MAX_DEPTH, parse_toml
from rtubus.files.tables import (
    MAX_MISTAKES,
    MOST_NOTED,
    Mistakes,
    SourceTable,
    TooManyMistakes,
    Unsound,
)
from rtubus.files.text import UNKNOWN_CHARACTER, read_text

_T = TypeVar("_T", bound=Any)


def read_document(path: str | os.PathLike[str], what: str, *, newest_format: int = 1) -> "Document":
    """Read a TOML file. `what` names its kind in messages: "plant file", "profile", "backup".

    Raises `ConfigError` if it cannot be read, is not TOML, or has a `format` above `newest_format`.
    """
    name = os.fspath(path)
    text = read_text(name, what)
    document = Document(name, text, parse_toml(text, name))
    for key in [key for key in document.data if fold_key(key) == "format"]:
        version = document.data.pop(key)
        if isinstance(version, str) and re.fullmatch("[0-9]{1,9}", version):
            version = int(version)
        document.format = version
        if type(version) is not int or version < 1:
            document.problem((key,), f"must be a whole number such as 1, not {shown(version)}")
        elif version > newest_format:
            document.problem(
                (key,),
                f"this {what} has format {shown(version)}, and this rtubus reads up to format "
                f"{newest_format}; upgrade rtubus",
            )
    document.finish()
    return document


class Document:
    """A file's content, gathering mistakes until `finish` reports them all."""

    def __init__(self, name: str, text: str, data: Mapping[str, Any]) -> None:
        self.path = Path(name)
        self.format: int | None = None
        """The file's `format`, if it gives one. That key is not passed on to the model."""
        self._name = name
        self.text = text
        self._unreadable = UNKNOWN_CHARACTER in text
        self._problems: dict[tuple[KeyPath, str], None] = {}
        self.data: dict[str, Any] = self._copy(data, ())
        """The tables as they were parsed."""

    def validate(self, model: type[_T]) -> _T:
        """Check the file against `model`, noting each mistake, and return what is sound.

        An entry of a list that has a mistake is left out, and so is a wrong key outside any list,
        so that the caller can go on to its own checks. If nothing sound is left, this raises
        `ConfigError`. Always call `finish` before using the result.
        """
        mistakes: Mistakes = []
        try:
            sound: _T | None = model.checked(self.data, mistakes)
        except (Unsound, TooManyMistakes):
            sound = None
        self._problems |= dict.fromkeys(mistakes)
        if sound is None:
            raise ConfigError(self.problems)
        return sound

    @property
    def has_room(self) -> bool:
        """Whether one more mistake would be shown. If not, spend no time on looking for more."""
        return len(self._problems) < MAX_MISTAKES

    def problem(self, where: KeyPath, message: str) -> None:
        """Note a mistake at a key path, such as `(*entry.where, "port")`, or () for the file."""
        self._problems[where, message] = None

    @property
    def mistakes(self) -> list[tuple[KeyPath, str]]:
        """Each mistake noted so far, with its place, for a caller that words them itself."""
        return list(self._problems)

    def locate(self, where: KeyPath) -> str:
        """Return "FILE:LINE" for a key path, or for the nearest table that the file has."""
        line = self.line(where)
        return f"{self._name}:{line}" if line else self._name

    @property
    def problems(self) -> list[str]:
        """The mistakes noted so far, in the order of their lines."""
        lines = []
        for where, message in sorted(self._problems, key=lambda found: self.line(found[0])):
            key = ".".join(part[:60] for part in where if isinstance(part, str))
            text = ": ".join(filter(None, (self.locate(where), key, message)))
            lines.append(text.replace(UNKNOWN_CHARACTER, "?"))
        if (more := len(lines) - MAX_MISTAKES) > 0:
            at_least = "at least " * (len(lines) >= MOST_NOTED)
            lines[MAX_MISTAKES:] = [f"{self._name}: and {at_least}{more} more mistakes"]
        return lines

    def finish(self) -> None:
        """Raise one `ConfigError` with every mistake, if there is any."""
        if self._problems:
            raise ConfigError(self.problems)

    @functools.cached_property
    def _lines(self) -> dict[KeyPath, int]:
        lines = key_lines(self.text)
        return {_folded(where): line for where, line in reversed(lines.items())} | lines

    def line(self, where: KeyPath) -> int:
        """The line of a key path, or of the nearest table that the file has, or else 0."""
        for length in range(len(where), 0, -1):
            if line := self._lines.get(where[:length]) or self._lines.get(_folded(where[:length])):
                return line
        return 0

    def _copy(self, value: Any, where: KeyPath) -> Any:
        if len(where) >= MAX_DEPTH and isinstance(value, list | dict):
            raise ConfigError(
                f"{self._name}: its tables are nested too deeply; the limit is {MAX_DEPTH}"
            )
        if self._unreadable and any(
            isinstance(text, str) and UNKNOWN_CHARACTER in text for text in (value, *where[-1:])
        ):
            self.problem(where, "cannot tell which code page this text is in; save it as UTF-8")
        if isinstance(value, list):
            return [self._copy(item, (*where, index)) for index, item in enumerate(value)]
        if isinstance(value, dict):
            table = SourceTable(value)
            for key, item in value.items():
                if self._unreadable or type(item) in (list, dict):
                    table[key] = self._copy(item, (*where, key))
            table.where = where
            return table
        return value


def _folded(where: KeyPath) -> KeyPath:
    return tuple(fold_key(part) if isinstance(part, str) else part for part in where)
