"""The plant file's format. docs/plant.md describes each key.

No key is required here, so that a table with one mistake can still be checked for others.
"""

import copy
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, ValidationError

from rtubus.files.models import Duration, FileModel, fold_key
from rtubus.plant.model import DEFAULT_PERIOD
from rtubus.plant.units import MAX_UNIT, parse_units
from rtubus.profiles.schema import Name

_M = TypeVar("_M", bound=FileModel)


def listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _seconds(least: float, most: float) -> AfterValidator:
    def check(value: float) -> float:
        if not least <= value <= most:
            raise ValueError(
                f"must be from {least:g} s to {most:g} s, not {value:g} s; "
                'a plain number is seconds, so write milliseconds as "20ms"'
            )
        return value

    return AfterValidator(check)


Pause = Annotated[Duration, _seconds(0, 60)]
Timeout = Annotated[Duration, _seconds(0.001, 60)]
Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1000)]


class PollEntry(FileModel):
    points: Annotated[list[Name], Field(min_length=1), BeforeValidator(listed)] | None = None
    every: Annotated[Duration, _seconds(0, 366 * 86400)] = DEFAULT_PERIOD
    priority: Literal["urgent", "high", "normal", "low"] = "normal"


class DeviceEntry(FileModel):
    name: Name | None = None
    unit: int | None = Field(None, ge=1, le=MAX_UNIT)
    units: Annotated[tuple[int, ...], BeforeValidator(parse_units)] = ()
    profile: Text | None = None
    poll: Annotated[list[PollEntry], BeforeValidator(listed)] = Field(default_factory=list)
    latency: Annotated[Duration, _seconds(0, 2)] | None = None
    timeout: Timeout | None = None
    silence: Pause | None = None
    unit_change_pause: Pause | None = None


class BusEntry(FileModel):
    name: Name | None = None
    port: Text | None = None
    baud: int = Field(9600, ge=50, le=12_000_000)
    parity: Literal["none", "even", "odd", "n", "e", "o"] = "none"
    stop_bits: int = Field(1, ge=1, le=2)
    driver: Literal["native", "asyncio"] | None = None
    rs485: bool | None = None
    echo: bool | None = None
    timeout: Timeout | None = None
    retries: int | None = Field(None, ge=0, le=10)
    allowance: Pause | None = None
    late_window: Pause | None = None
    turnaround: Pause | None = None
    max_queued: int | None = Field(None, ge=1, le=1_000_000)
    max_wait: Annotated[Duration, _seconds(0.001, 3600)] | None = None
    wait_for_port: bool | None = None
    device: list[DeviceEntry] = Field(default_factory=list)


class PlantFile(FileModel):
    bus: list[BusEntry] = Field(default_factory=list)


def given(table: dict[str, Any], name: str) -> bool:
    """Whether the table has the key in any spelling, with a sound value or not."""
    return any(fold_key(key) == name for key in table)


def tables_under(table: dict[str, Any], name: str) -> list[dict[str, Any]]:
    values = [value for key, value in table.items() if fold_key(key) == name]
    return [entry for value in values for entry in listed(value) if isinstance(entry, dict)]


def sound_part(model: type[_M], table: dict[str, Any], without: str = "") -> _M:
    """The table as `model`, leaving out the key `without` and each key that has a mistake."""
    table, unwanted = copy.copy(table), {without}
    while True:
        for key in [key for key in table if fold_key(key) in unwanted]:
            del table[key]
        try:
            return model.model_validate(table)
        except ValidationError as error:
            unwanted = {fold_key(str(found["loc"][0])) for found in error.errors()}
