"""A parsed file, and the list of its mistakes."""

import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from rtubus.errors import ConfigError
from rtubus.files.lines import KeyPath, key_lines
from rtubus.files.models import FileModel, SourceTable, fold_key
from rtubus.files.text import UNKNOWN_CHARACTER, parse_toml, read_text
from rtubus.spelling import either, suggest

_M = TypeVar("_M", bound=FileModel)

_MAX_DEPTH = 20
_MAX_PROBLEMS = 200
_EXPECTED = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "string": "text in quotes",
    "bool": "true or false",
    "list": "a list",
    "tuple": "a list",
    "dict": "a table",
    "model": "a table",
}


def read_document(path: str | os.PathLike[str], what: str, *, newest_format: int = 1) -> "Document":
    """Read a TOML file. `what` names its kind in messages: "plant file", "profile", "backup".

    Raises `ConfigError` if it cannot be read, is not TOML, or has a `format` above `newest_format`.
    """
    name = os.fspath(path)
    if "\0" in name:
        raise ConfigError(f"{name!r} is not a possible path")
    text = read_text(name, what)
    document = Document(name, text, parse_toml(text, name))
    for key in [key for key in document.data if fold_key(key) == "format"]:
        version = document.data.pop(key)
        if isinstance(version, str) and re.fullmatch("[0-9]{1,9}", version):
            version = int(version)
        document.format = version
        if type(version) is not int or version < 1:
            document.problem((key,), f"must be a whole number such as 1, not {version!r}")
        elif version > newest_format:
            document.problem(
                (key,),
                f"this {what} has format {version}, and this rtubus reads up to format "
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
        self._problems: dict[tuple[KeyPath, str], None] = {}
        self.data: dict[str, Any] = self._copy(data, ())
        """The tables as they were parsed."""

    def validate(self, model: type[_M]) -> _M:
        """Check the file against `model`, noting each mistake, and return what is sound.

        An entry of a list that has a mistake is left out, and so is a wrong key outside any list,
        so that the caller can go on to its own checks. If nothing sound is left, this raises
        `ConfigError`. Always call `finish` before using the result.
        """
        data = self._copy(self.data, ())
        first_pass = True
        while True:
            try:
                return model.model_validate(data)
            except pydantic.ValidationError as error:
                mistakes = _mistakes(data, error)
            if first_pass:
                for where, message in mistakes.items():
                    self.problem(where, message)
            first_pass = False
            if not _leave_out(data, list(mistakes)):
                raise ConfigError(self.problems)

    def problem(self, where: KeyPath, message: str) -> None:
        """Note a mistake at a key path, such as `(*entry.where, "port")`, or () for the file."""
        self._problems[where, message] = None

    def locate(self, where: KeyPath) -> str:
        """Return "FILE:LINE" for a key path, or for the nearest table that the file has."""
        line = self._line(where)
        return f"{self._name}:{line}" if line else self._name

    @property
    def problems(self) -> list[str]:
        """The mistakes noted so far, in the order of their lines."""
        shown = []
        for where, message in sorted(self._problems, key=lambda found: self._line(found[0])):
            key = ".".join(part[:60] for part in where if isinstance(part, str))
            text = ": ".join(filter(None, (self.locate(where), key, message)))
            shown.append(text.replace(UNKNOWN_CHARACTER, "?"))
        if (more := len(shown) - _MAX_PROBLEMS) > 0:
            shown[_MAX_PROBLEMS:] = [f"{self._name}: and {more} more mistakes"]
        return shown

    def finish(self) -> None:
        """Raise one `ConfigError` with every mistake, if there is any."""
        if self._problems:
            raise ConfigError(self.problems)

    @functools.cached_property
    def _lines(self) -> dict[KeyPath, int]:
        lines = key_lines(self.text)
        return {_folded(where): line for where, line in reversed(lines.items())} | lines

    def _line(self, where: KeyPath) -> int:
        for length in range(len(where), 0, -1):
            if line := self._lines.get(where[:length]) or self._lines.get(_folded(where[:length])):
                return line
        return 0

    def _copy(self, value: Any, where: KeyPath) -> Any:
        if len(where) > _MAX_DEPTH:
            raise ConfigError(f"{self._name}: its tables are nested too deeply")
        if any(isinstance(s, str) and UNKNOWN_CHARACTER in s for s in (value, *where[-1:])):
            self.problem(where, "cannot tell which code page this text is in; save it as UTF-8")
        if isinstance(value, list):
            return [self._copy(item, (*where, index)) for index, item in enumerate(value)]
        if isinstance(value, Mapping):
            table = SourceTable({key: self._copy(value[key], (*where, key)) for key in value})
            table.where = where
            return table
        return value


def _folded(where: KeyPath) -> KeyPath:
    return tuple(fold_key(part) if isinstance(part, str) else part for part in where)


def _walk(data: Any, location: KeyPath) -> Iterator[tuple[Any, Any]]:
    """Yield each container and key along a pydantic location, past the labels of unions."""
    for part in location:
        if isinstance(data, dict) and isinstance(part, str):
            key = part if part in data else next((k for k in data if fold_key(k) == part), None)
            if key is None:
                continue
            yield data, key
            data = data[key]
        elif isinstance(data, list) and isinstance(part, int) and part < len(data):
            yield data, part
            data = data[part]


def _mistakes(data: SourceTable, error: pydantic.ValidationError) -> dict[KeyPath, str]:
    """Word pydantic's errors for a person: one for each key, however many types it may have."""
    messages: dict[KeyPath, str] = {}
    expected: dict[KeyPath, dict[str, None]] = {}
    for found in error.errors(include_url=False):
        steps = list(_walk(data, found["loc"]))
        where: KeyPath = tuple(key for _, key in steps)
        kind, given = found["type"], _shown(found["input"])
        if kind == "missing" and isinstance(name := found["loc"][-1], str):
            messages[(*where, name)] = "this key is missing"
        elif kind == "missing":
            messages[where] = "this list is too short"
        elif kind == "extra_forbidden":
            messages[where] = _unknown_key(*steps[-1])
        elif kind in ("enum", "literal_error"):
            choices = str(found["ctx"]["expected"])
            hint = suggest(str(found["input"]), re.findall(r"'([^']*)'", choices))
            messages[where] = f"must be {choices}, not {given}{hint}"
        elif kind in ("value_error", "assertion_error"):
            messages[where] = str(found["ctx"]["error"])
        elif re.search(r"_(type|parsing|from_float|number)$", kind) and (
            wanted := _EXPECTED.get(kind.partition("_")[0])
        ):
            if where in expected or where not in messages:
                expected.setdefault(where, {})[wanted] = None
                messages[where] = f"must be {either(expected[where])}, not {given}"
                if (wanted, given) == ("a list", "a table"):
                    messages[where] += "; write its heading in [[double brackets]]"
            continue
        else:
            text = re.sub(r"^\w+ should", "must", found["msg"]).replace(" after validation", "")
            messages[where] = text if ", not " in text else f"{text}, not {given}"
        expected.pop(where, None)
    # Where a value may be a list or a table and is one, the mistake inside it is the real one.
    outer = {where[:n] for where in messages for n in range(len(where))} & expected.keys()
    return {where: text for where, text in messages.items() if where not in outer}


def _unknown_key(table: Any, key: str | int) -> str:
    known: tuple[str, ...] = getattr(table, "known", ())
    if fold_key(str(key)) in known:
        return "this key is given twice, in different spellings"
    return f"unknown key{suggest(str(key), known) or '; the keys here are ' + ', '.join(known)}"


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 256:
        return "a number that large"
    return repr(value[:60]) if isinstance(value, str) else str(value).lower()


def _leave_out(data: SourceTable, mistakes: list[KeyPath]) -> bool:
    """Remove the innermost table of a list around each mistake, or else its key, if any."""
    doomed: dict[tuple[int, str | int], Any] = {}
    for where in mistakes:
        steps = list(_walk(data, where))
        entries = [(c, k) for c, k in steps if isinstance(c, list) and isinstance(c[k], dict)]
        keys = [(container, key) for container, key in steps if isinstance(container, dict)]
        for container, key in (entries or keys)[-1:]:
            doomed[id(container), key] = container
    # Later entries go first, so that the positions of earlier ones hold.
    for (_, key), container in sorted(doomed.items(), key=lambda item: item[0], reverse=True):
        del container[key]
    return bool(doomed)
