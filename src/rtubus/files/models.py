"""The base of the models that describe a file, and the field types that they share."""

import copy
import re
from collections.abc import Iterator
from typing import Annotated, Any, Self

import pydantic

from rtubus.files.lines import KeyPath
from rtubus.files.scalars import fold_key as fold_key
from rtubus.files.scalars import parse_duration as parse_duration
from rtubus.files.tables import Mistakes, SourceTable, Unsound
from rtubus.spelling import either, suggest

_WHERE = "\0where"  # An alias that no file is going to use as a key.


class FileModel(pydantic.BaseModel):
    """A table in a user's file. Give its fields lower-case names.

    Keys and fixed choices (enums, literals) are taken in any letter case. Unknown keys, NaN and
    true or false in the place of a number are refused. A validator's `ValueError` becomes a
    located mistake.
    """

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True
    )

    where: KeyPath = pydantic.Field(default=(), validation_alias=_WHERE, exclude=True, repr=False)
    """This table's place in its file, for `Document.problem`."""

    @classmethod
    def checked(cls, table: Any, mistakes: Mistakes) -> Self:
        data = copy.deepcopy(table)
        while True:
            try:
                return cls.model_validate(data)
            except pydantic.ValidationError as error:
                found = _mistakes(data, error)
            if not mistakes:
                mistakes += found.items()
            if not _leave_out(data, list(found)):
                raise Unsound

    @pydantic.model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: object) -> object:
        if not isinstance(data, SourceTable):
            return data
        fields = cls.model_fields
        known = vars(data)["known"] = tuple(name for name in fields if name != "where")
        folded: dict[str, object] = {_WHERE: data.where}
        for key, value in data.items():
            name = fold_key(key)
            # A key that is given in two spellings keeps one of them, and is refused as unknown.
            taken = name in folded or name in data
            folded[name if name in known and not taken else key] = value
        return folded

    @pydantic.field_validator("*", mode="wrap")
    @classmethod
    def _check_value(cls, value: object, handler: pydantic.ValidatorFunctionWrapHandler) -> object:
        try:
            result = handler(value)
        except pydantic.ValidationError as error:
            is_choice = any(found["type"] in ("enum", "literal_error") for found in error.errors())
            if not (is_choice and isinstance(value, str)):
                raise
            result = handler(value.strip().casefold())
        if _truth_became_number(value, result):
            raise ValueError("must be a number, not true or false")
        return result


def _truth_became_number(given: object, result: object) -> bool:
    if isinstance(given, list) and isinstance(result, list | tuple):
        return any(map(_truth_became_number, given, result))
    return isinstance(given, bool) and type(result) in (int, float)


Duration = Annotated[float, pydantic.BeforeValidator(parse_duration)]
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
