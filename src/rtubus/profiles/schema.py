"""The profile file's format. docs/profiles.md describes each key."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints

from rtubus.files.models import Duration, FileModel
from rtubus.profiles.profile import Certainty
from rtubus.profiles.values import DataType, Table


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _integer(value: object) -> object:
    """Take integers where TOML has only text: in keys, and in quotes."""
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    if isinstance(value, str) and value.strip().lower().startswith(("0x", "-0x")):
        return int(value, 16)
    return value


def _numbered(value: object) -> object:
    return dict(enumerate(value)) if isinstance(value, list) else value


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


def _one_line(text: str) -> str:
    for character in text:
        if not character.isprintable():
            code = f"U+{ord(character):04X}"
            raise ValueError(f"a name cannot hold line breaks or invisible characters ({code})")
    return text


Name = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=1, max_length=100),
    AfterValidator(_one_line),
]
Names = Annotated[list[Name], BeforeValidator(_listed)]
Code = Annotated[int, Field(ge=-(2**63), lt=2**64), BeforeValidator(_integer)]
Address = Annotated[int, Field(ge=0, le=0xFFFF), BeforeValidator(_integer)]
Addresses = Annotated[list[Address], Field(min_length=1), BeforeValidator(_listed)]
Span = Annotated[tuple[Address, Address], AfterValidator(_ordered)]
RawRange = Annotated[tuple[Code, Code], AfterValidator(_ordered)]
Labels = Annotated[dict[Code, Name], BeforeValidator(_numbered), AfterValidator(_distinct)]
Bit = Annotated[int, Field(ge=0, le=15)]
ExceptionCode = Annotated[int, Field(ge=1, le=255)]
Access = Literal["r", "rw", "w"]
Order = Literal["big", "little"]
Fault = Literal["underrange", "overrange", "overflow", "unavailable", "error"]


class CodingKeys(FileModel):
    decimals: Annotated[int | Name | None, BeforeValidator(_integer)] = None
    scale: float | None = None
    offset: float = 0
    unit: str = ""
    enum: Annotated[Labels, Field(min_length=1)] | None = None
    bits: Labels | None = None
    time: Literal["hh.mm", "mm.ss", "either"] | None = None


class Case(CodingKeys):
    when: Code


class Packed(FileModel):
    point: Name
    bits: Annotated[tuple[Bit, Bit], AfterValidator(_ordered)]
    range: RawRange


class Template(CodingKeys):
    name: Name
    other_names: Names = Field(default_factory=list)
    description: str = ""
    table: Table = Table.HOLDING
    access: Access = "r"
    type: DataType | None = None
    word_order: Order | None = None
    byte_order: Order = "big"
    registers: int | None = Field(None, ge=1, le=125)
    characters: Literal[1, 2] = 2
    range: Annotated[tuple[int | float, int | float], AfterValidator(_ordered)] | None = None
    raw_range: RawRange | None = None
    at_least: Name | None = None
    at_most: Name | None = None
    gap: int = Field(0, ge=0)
    specials: Labels = Field(default_factory=dict)
    faults: dict[Code, Fault] = Field(default_factory=dict)
    selector: Name | None = None
    cases: list[Case] = Field(default_factory=list)
    packs: list[Packed] = Field(default_factory=list)
    command: bool = False
    stored: bool = False
    dangerous: bool = False


class PointEntry(Template):
    address: Addresses
    like: Names = Field(default_factory=list)


class Alias(FileModel):
    of: Name
    address: Addresses
    access: Access = "r"


class Reserved(FileModel):
    table: Table = Table.HOLDING
    addresses: Span


class Part(FileModel):
    """What an included file may hold."""

    template: list[Template] = Field(default_factory=list)
    point: list[PointEntry] = Field(default_factory=list)
    alias: list[Alias] = Field(default_factory=list)
    reserved: list[Reserved] = Field(default_factory=list)


class Repeat(FileModel):
    index: Name
    count: int = Field(ge=1, le=10_000)
    step: Address
    first: int = Field(1, ge=0, le=0xFFFF)


class Group(FileModel):
    base: Address = 0
    repeat: Annotated[list[Repeat], BeforeValidator(_listed)] = Field(default_factory=list)
    words: dict[Name, Name] = Field(default_factory=dict)
    like: Names = Field(default_factory=list)
    include: Name | None = None
    omit: Names = Field(default_factory=list)
    point: list[PointEntry] = Field(default_factory=list)
    alias: list[Alias] = Field(default_factory=list)


class Mirror(FileModel):
    addresses: Span
    at: Address


class Commit(FileModel):
    address: Address
    after: list[Span] = Field(min_length=1)


class ModelEntry(FileModel):
    name: Name
    code: Code | None = None
    certainty: Certainty = Certainty.CERTAIN
    note: str = ""


class IdentificationEntry(FileModel):
    code: Name | None = None
    signature: dict[Name, RawRange] = Field(default_factory=dict)
    model: list[ModelEntry] = Field(default_factory=list)
    model_code: Name | None = None
    firmware: Names = Field(default_factory=list)
    serial: Names = Field(default_factory=list)


class ProfileFile(Part):
    name: Name | None = None
    description: str = ""
    max_read: int = Field(125, ge=1, le=125)
    max_write: int = Field(123, ge=1, le=123)
    functions: list[Literal[1, 2, 3, 4, 5, 6, 15, 16]] = Field([1, 2, 3, 4, 5, 6, 15, 16])
    write_function: Literal[6, 16] | None = None
    word_order: Order = "big"
    bauds: list[Annotated[int, Field(gt=0)]] = Field(default_factory=list)
    broadcast: bool = True
    max_unit: int = Field(247, ge=1, le=255)
    window: Annotated[Duration, Field(gt=0)] | None = None
    window_stated: bool = True
    window_covers_reads: bool = True
    busy_codes: list[ExceptionCode] | None = None
    unavailable_codes: list[ExceptionCode] = Field(default_factory=list)
    commit: Commit | None = None
    default_poll: Names | None = None
    restore_first: Names = Field(default_factory=list)
    identification: IdentificationEntry = Field(default_factory=IdentificationEntry)
    include: Names = Field(default_factory=list)
    mirror: list[Mirror] = Field(default_factory=list)
    group: list[Group] = Field(default_factory=list)
