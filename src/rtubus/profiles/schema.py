"""The profile file's format. docs/profiles.md describes each key."""

import re
from fractions import Fraction
from typing import Annotated, Any, Literal

from rtubus.files import Before, Duration, FileTable, between, empty, listed, not_empty
from rtubus.files import Name as Name
from rtubus.profiles.profile import Certainty
from rtubus.profiles.values import DataType, Table


def _integer(value: object) -> object:
    """Take integers where TOML has only text: in keys, and in quotes."""
    if isinstance(value, str) and len(value) < 100:
        if value.isdecimal():
            return int(value)
        if "x" in value.lower() and re.fullmatch(r"\s*-?0[xX][0-9a-fA-F_]+\s*", value):
            return int(value, 16)
    return value


def _numbered(value: object) -> object:
    return dict(enumerate(value)) if isinstance(value, list) else value


def _pair(value: object) -> object:
    return value if isinstance(value, list) else [value, value]


def _undotted(value: object) -> object:
    """TOML takes the key in `-9999.0 = "error"` for a table named -9999 with a key named 0."""
    if not isinstance(value, dict):
        return value
    flat: dict[str, object] = {}
    for key, item in value.items():
        flat |= (
            {f"{key}.{k}": v for k, v in item.items()} if isinstance(item, dict) else {key: item}
        )
    return flat


def _ratio(value: float | str) -> Fraction:
    """A number as it was written, or a ratio such as "100/16384"."""
    above, slash, below = str(value).partition("/")
    try:
        return Fraction(repr(float(above))) / Fraction(repr(float(below)) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(
            f'must be a finite number, or a ratio such as "100/16384", not {value!r:.60}'
        ) from None


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("the lower end comes first")
    return ends


def _distinct(names: dict[int, str]) -> dict[int, str]:
    seen: set[str] = set()
    for code, name in names.items():
        if name in seen:
            raise ValueError(f"the name {name!r} is given twice")
        if name.isascii() and name.isdigit() and int(name) in names and int(name) != code:
            raise ValueError(f"the name {name!r} would be mistaken for the code {name}")
        seen.add(name)
    return names


def _above_zero(seconds: float) -> float:
    if not seconds:
        raise ValueError("must be more than 0")
    return seconds


Names = Annotated[list[Name], Before(listed)]
Code = Annotated[int, Before(_integer), between(-(2**63), 2**64 - 1)]
Address = Annotated[int, Before(_integer), between(0, 0xFFFF)]
Addresses = Annotated[list[Address], Before(listed), not_empty]
Span = Annotated[tuple[Address, Address], _ordered]
RawRange = Annotated[tuple[Code, Code], _ordered]
Labels = Annotated[dict[Code, Name], Before(_numbered), _distinct]
Bit = Annotated[int, between(0, 63)]
ExceptionCode = Annotated[int, between(1, 255)]
Pause = Annotated[Duration, between(0, 60)]
Access = Literal["r", "rw", "w"]
Order = Literal["big", "little"]
Fault = Literal["underrange", "overrange", "overflow", "unavailable", "error"]


class CodingKeys(FileTable):
    decimals: Annotated[int | Name | None, Before(_integer)] = None
    scale: Annotated[Any, _ratio] = None
    offset: float = 0
    unit: str = ""
    enum: Annotated[Labels, not_empty] | None = None
    bits: Labels | None = None
    time: Literal["hh.mm", "mm.ss", "either"] | None = None


class Case(CodingKeys):
    when: Code


class Packed(FileTable):
    point: Name
    bits: Annotated[tuple[Annotated[int, between(0, 15)], Annotated[int, between(0, 15)]], _ordered]
    range: RawRange


class UnlockEntry(FileTable):
    address: Address
    value: Addresses
    function: Literal[6, 16] | None = None


class Template(CodingKeys):
    name: Name
    other_names: Names = empty()
    description: str = ""
    table: Table = Table.HOLDING
    access: Access = "r"
    type: DataType | None = None
    word_order: Order | None = None
    byte_order: Order = "big"
    registers: Annotated[int, between(1, 125)] | None = None
    characters: Literal[1, 2] = 2
    field: Annotated[tuple[Bit, Bit], Before(_pair), _ordered] | None = None
    sign: Literal["magnitude"] | None = None
    exponent: Name | None = None
    range: Annotated[tuple[int | float, int | float], _ordered] | None = None
    raw_range: RawRange | None = None
    at_least: Name | None = None
    at_most: Name | None = None
    gap: Annotated[int, between(0, 2**64)] = 0
    specials: Labels = empty()
    faults: Annotated[dict[str, Fault], Before(_undotted)] = empty()
    meanings: Annotated[dict[Code, Name], Before(_numbered)] = empty()
    alarm: bool | Name | list[Name] | dict[str, Name] = False
    unit_by: Names = empty()
    units: dict[str, str] = empty()
    selector: Name | None = None
    cases: list[Case] = empty()
    packs: list[Packed] = empty()
    command: bool = False
    stored: bool = False
    dangerous: bool = False
    clears_on_read: bool = False
    write_function: Literal[6, 16] | None = None
    unlock: UnlockEntry | None = None


class PointEntry(Template):
    address: Addresses
    like: Names = empty()


class Alias(FileTable):
    of: Name
    address: Addresses
    access: Access = "r"


class Reserved(FileTable):
    table: Table = Table.HOLDING
    addresses: Span


class Part(FileTable):
    """What an included file may hold."""

    template: list[Template] = empty()
    point: list[PointEntry] = empty()
    alias: list[Alias] = empty()
    reserved: list[Reserved] = empty()


class Repeat(FileTable):
    index: Name
    count: Annotated[int, between(1, 10_000)]
    step: Address
    first: Annotated[int, between(0, 0xFFFF)] = 1


class Group(FileTable):
    base: Address = 0
    repeat: Annotated[list[Repeat], Before(listed)] = empty()
    words: dict[Name, Name] = empty()
    like: Names = empty()
    include: Name | None = None
    omit: Names = empty()
    point: list[PointEntry] = empty()
    alias: list[Alias] = empty()


class Mirror(FileTable):
    addresses: Span
    at: Address


class Commit(FileTable):
    address: Address
    after: Annotated[list[Span], not_empty]


class ModelEntry(FileTable):
    name: Name
    code: Code | None = None
    prefix: Names = empty()
    certainty: Certainty = Certainty.CERTAIN
    note: str = ""
    supported: bool = True


class IdentificationEntry(FileTable):
    code: Name | None = None
    signature: dict[Name, RawRange] = empty()
    model: list[ModelEntry] = empty()
    model_code: Name | None = None
    model_name: Name | None = None
    firmware: Names = empty()
    serial: Names = empty()


class ProfileFile(Part):
    name: Name | None = None
    description: str = ""
    max_read: Annotated[int, between(1, 125)] = 125
    min_read: Annotated[int, between(1, 125)] = 1
    max_write: Annotated[int, between(1, 123)] = 123
    functions: tuple[Literal[1, 2, 3, 4, 5, 6, 15, 16], ...] = (1, 2, 3, 4, 5, 6, 15, 16)
    write_function: Literal[6, 16] | None = None
    write_blocks: list[Span] = empty()
    word_order: Order = "big"
    bauds: list[Annotated[int, between(1, 2**32)]] = empty()
    broadcast: bool = True
    max_unit: Annotated[int, between(1, 255)] = 247
    window: Annotated[Duration, _above_zero] | None = None
    window_stated: bool = True
    window_covers_reads: bool = True
    pause: Pause = 0.0
    pause_after_write: Pause = 0.0
    rest_after_exception: bool = False
    busy_codes: list[ExceptionCode] | None = None
    unavailable_codes: list[ExceptionCode] = empty()
    absent_when_busy: list[Span] = empty()
    commit: Commit | None = None
    default_poll: Names | None = None
    restore_first: Names = empty()
    identification: IdentificationEntry = IdentificationEntry()
    include: Names = empty()
    mirror: list[Mirror] = empty()
    group: list[Group] = empty()
