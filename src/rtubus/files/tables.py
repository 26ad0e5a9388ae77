"""Checking a parsed file against annotated classes, and finding every mistake in one pass.

A validation library would do this too, but importing one and building its models costs more CPU
than all the rest of a one-off command.
"""

import copy
import enum
import functools
import types
import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, dataclass_transform

from rtubus.files.lines import KeyPath
from rtubus.files.scalars import SCALARS, Before, as_choice, fold_key, mismatch, shown
from rtubus.spelling import either, suggest

MAX_MISTAKES = 200
"""How many are shown."""
MOST_NOTED = 5000

Mistakes = list[tuple[KeyPath, str]]
_Check = Callable[[Any, KeyPath, Mistakes], Any]
"""Converts the value found at a place, or notes why it cannot and raises `Unsound`."""

_T = TypeVar("_T", bound="FileTable")
_EMPTY: Any = object()
_CONTAINERS = {list: "a list", dict: "a table"}


class Unsound(Exception):
    """A value cannot be used. The reason has been noted."""


class TooManyMistakes(Exception):
    """So many have been noted that looking for more would only take time."""


class SourceTable(dict[str, Any]):
    """A table of a file, which remembers where it is."""

    where: KeyPath = ()


def empty() -> Any:
    """The default of a list or a dict that a file may leave out."""
    return _EMPTY


@dataclass_transform(kw_only_default=True, frozen_default=True)
class _Keyed:
    """Tells type checkers that a subclass's annotations are its arguments."""


class FileTable(_Keyed):
    """A table in a user's file. Annotate its keys in lower case; those with no default are needed.

    A key's type is one of `SCALARS`, a `Literal`, an enum, `Any`, another `FileTable`, or a list,
    tuple, dict or union of those. In `Annotated`, a `Before` prepares the value, and a plain
    function checks or converts it afterwards. Their `ValueError` becomes a located mistake.
    Keys and fixed choices are taken in any letter case. Unknown keys are refused.
    """

    where: KeyPath = ()
    """This table's place in its file, for `Document.problem`."""

    _types: ClassVar[dict[str, Any]] = {}
    _checks: ClassVar[dict[str, _Check]]
    _needed: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls._types = cls._types | cls.__annotations__
        cls._checks = {}
        cls._needed = tuple(key for key in cls._types if not hasattr(cls, key))
        for key, hint in cls.__annotations__.items():
            if getattr(cls, key, None) is _EMPTY:
                setattr(cls, key, types.MappingProxyType({}) if _shape(hint) is dict else ())

    def __init__(self, **keys: Any) -> None:
        vars(self).update(keys)

    @classmethod
    def keys(cls) -> tuple[str, ...]:
        """Every key that this kind of table takes."""
        return tuple(cls._types)

    @property
    def given(self) -> dict[str, Any]:
        """The keys that the file gave, with their values."""
        keys = vars(self).copy()
        keys.pop("where", None)
        return keys

    def as_dict(self) -> dict[str, Any]:
        """Every key with its value, defaults included."""
        return {key: getattr(self, key) for key in self._types}

    def replace(self, **keys: Any) -> Self:
        """A copy with other values, which are not checked."""
        other = copy.copy(self)
        vars(other).update(keys)
        return other

    @classmethod
    def checked(cls, table: dict[str, Any], mistakes: Mistakes, *, lenient: bool = False) -> Self:
        """Check `table`, adding to `mistakes`. Raises `Unsound` if it cannot be used.

        A wrong key makes an entry of a list unsound. Elsewhere, or if `lenient`, it is left out.
        """
        where: KeyPath = getattr(table, "where", ())
        found: dict[str, Any] = {}
        seen, sound = set(), True
        for key, value in table.items():
            name = key if key in cls._types else fold_key(key)
            try:
                if name not in cls._types:
                    hint = suggest(key, cls._types) if len(mistakes) < MAX_MISTAKES else ""
                    hint = hint or f"; the keys here are {', '.join(cls._types)}"
                    raise _noted(mistakes, (*where, key), f"unknown key{hint}")
                if name != key and (name in seen or name in table):
                    twice = "this key is given twice, in different spellings"
                    raise _noted(mistakes, (*where, key), twice)
                seen.add(name)
                found[name] = cls._check(name)(value, (*where, key), mistakes)
            except Unsound:
                sound = lenient or not any(isinstance(step, int) for step in where)
        for name in cls._needed:
            sound &= name in found
            if name not in seen:
                _noted(mistakes, (*where, name), "this key is missing")
        if not sound:
            raise Unsound
        return cls(where=where, **found)

    @classmethod
    def _check(cls, key: str) -> _Check:
        if key not in cls._checks:
            cls._checks[key] = _check_of(cls._types[key])
        return cls._checks[key]


def sound_part(model: type[_T], table: dict[str, Any], without: str = "") -> _T:
    """The table as `model`, leaving out the key `without` and each key that has a mistake.

    `model` must have a default for every key.
    """
    rest = SourceTable({key: value for key, value in table.items() if fold_key(key) != without})
    rest.where = getattr(table, "where", ())
    try:
        return model.checked(rest, [], lenient=True)
    except TooManyMistakes:
        return model()


def _noted(mistakes: Mistakes, where: KeyPath, message: str) -> Unsound:
    mistakes.append((where, message))
    if len(mistakes) >= MOST_NOTED:
        raise TooManyMistakes
    return Unsound()


def _bare(hint: Any) -> Any:
    """The class that an annotation stands for."""
    hint = hint.__origin__ if typing.get_origin(hint) is Annotated else hint
    return typing.get_origin(hint) or hint


def _is_table(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, FileTable)


def _shape(hint: Any) -> Any:
    """The type of what TOML gives for an annotation."""
    bare = _bare(hint)
    return list if bare is tuple else dict if _is_table(bare) else bare


def _wanted(hint: Any) -> str:
    shape = _shape(hint)
    return SCALARS[shape][0] if shape in SCALARS else _CONTAINERS.get(shape, "one of its choices")


def _check_of(hint: Any) -> _Check:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return _with_steps(_check_of(arguments[0]), arguments[1:])
    if origin in (typing.Union, types.UnionType):
        members = [member for member in arguments if member is not type(None)]
        return _one_of(members) if len(members) > 1 else _check_of(members[0])
    if origin is Literal or isinstance(hint, enum.EnumMeta):
        return _located(functools.partial(as_choice, arguments or tuple(hint)))
    if origin in (list, tuple):
        return _sequence(origin, arguments)
    if origin is dict:
        return _mapping(*map(_check_of, arguments))
    if _is_table(hint):
        return lambda value, where, notes: hint.checked(_table(value, where, notes), notes)
    return _located(SCALARS[hint][1] if hint is not Any else lambda value: value)


def _located(convert: Callable[[Any], Any]) -> _Check:
    def check(value: Any, where: KeyPath, mistakes: Mistakes) -> Any:
        try:
            return convert(value)
        except ValueError as error:
            raise _noted(mistakes, where, str(error)) from None

    return check


def _with_steps(inner: _Check, steps: tuple[Any, ...]) -> _Check:
    before = [step.prepare for step in reversed(steps) if isinstance(step, Before)]
    after = [step for step in steps if not isinstance(step, Before)]

    def check(value: Any, where: KeyPath, mistakes: Mistakes) -> Any:
        noted = len(mistakes)
        try:
            for step in before:
                value = step(value)
            value = inner(value, where, mistakes)
            for step in after:
                value = step(value)
        except ValueError as error:
            if len(mistakes) == noted:  # or else it may only follow from an entry left out
                _noted(mistakes, where, str(error))
            raise Unsound from None
        return value

    return check


def _one_of(members: list[Any]) -> _Check:
    checks = {_shape(member): _check_of(member) for member in members}
    wanted = either(dict.fromkeys(map(_wanted, members)))

    def check(value: Any, where: KeyPath, mistakes: Mistakes) -> Any:
        if exact := checks.get(dict if isinstance(value, dict) else type(value)):
            return exact(value, where, mistakes)
        for member in checks.values():
            with suppress(Unsound):
                return member(value, where, [])
        raise _noted(mistakes, where, str(mismatch(wanted, value)))

    return check


def _sequence(kind: Any, arguments: tuple[Any, ...]) -> _Check:
    fixed = kind is tuple and arguments[-1] is not ...
    checks = [_check_of(argument) for argument in arguments if argument is not ...]
    of_tables = _is_table(_bare(arguments[0]))

    def check(value: Any, where: KeyPath, mistakes: Mistakes) -> Any:
        if not isinstance(value, (list, tuple)):
            hint = "; write its heading in [[double brackets]]" * isinstance(value, dict)
            raise _noted(mistakes, where, f"must be a list, not {shown(value)}{hint}")
        if fixed and len(value) != len(checks):
            raise _noted(mistakes, where, f"must have {len(checks)} items, not {len(value)}")
        found = []
        for index, item in enumerate(value):
            try:
                found.append(checks[index if fixed else 0](item, (*where, index), mistakes))
            except Unsound:
                continue
        if len(found) < len(value) and not of_tables:
            raise Unsound
        return kind(found)

    return check


def _mapping(check_key: _Check, check_value: _Check) -> _Check:
    def check(value: Any, where: KeyPath, mistakes: Mistakes) -> Any:
        found, noted = {}, len(mistakes)
        for key, item in _table(value, where, mistakes).items():
            place = (*where, key)
            try:
                found[check_key(key, place, mistakes)] = check_value(item, place, mistakes)
            except Unsound:
                continue
        if len(mistakes) > noted:
            raise Unsound
        return found

    return check


def _table(value: Any, where: KeyPath, mistakes: Mistakes) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise _noted(mistakes, where, f"must be a table, not {shown(value)}")
    return value
