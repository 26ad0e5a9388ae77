"""The base of the models that describe a file, and the field types that they share."""

import math
import re
from fractions import Fraction
from typing import Annotated, Any

import pydantic

from rtubus.errors import ConfigError
from rtubus.files.lines import KeyPath

_WHERE = "\0where"  # An alias that no file is going to use as a key.
_PART = r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})\s*(ms|min|sec|s|m|h)\s*"
_MILLISECONDS = {"ms": 1, "s": 1000, "sec": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000}


class SourceTable(dict[str, Any]):
    """A table of a file, which remembers where it is and which keys its model takes."""

    where: KeyPath = ()
    known: tuple[str, ...] = ()


def fold_key(key: str) -> str:
    """Reduce a key to the spelling that models use."""
    return key.strip().casefold().replace("-", "_").replace(" ", "_")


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

    @pydantic.model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: object) -> object:
        if not isinstance(data, SourceTable):
            return data
        fields = cls.model_fields
        data.known = tuple(info.alias or name for name, info in fields.items() if name != "where")
        folded: dict[str, object] = {_WHERE: data.where}
        for key, value in data.items():
            name = fold_key(key)
            # A key that is given in two spellings keeps one of them, and is refused as unknown.
            taken = name in folded or name in data
            folded[name if name in data.known and not taken else key] = value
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


def parse_duration(value: object) -> float:
    """Return the seconds in "500ms", "1s", "2m", "1h30m" or a plain number of seconds.

    Raises `ConfigError`, which is a `ValueError`, for anything else and for a negative time.
    """
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        try:
            seconds = float(value)
        except (ValueError, OverflowError):
            text = value.strip().casefold() if isinstance(value, str) else ""
            if re.fullmatch(f"(?:{_PART})+", text):
                parts = re.findall(_PART, text)
                return float(sum(Fraction(n) * _MILLISECONDS[unit] for n, unit in parts) / 1000)
        else:
            if math.isfinite(seconds) and seconds >= 0:
                return seconds
    raise ConfigError(f'{value!r} is not a duration: write one such as "500ms", "1.5s" or "2m"')


Duration = Annotated[float, pydantic.BeforeValidator(parse_duration)]
"""A field that holds seconds, and takes what `parse_duration` does."""
