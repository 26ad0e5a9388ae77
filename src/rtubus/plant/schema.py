"""The plant file's format. docs/plant.md describes each key.

No key is required here, so that a table with one mistake can still be checked for others.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from rtubus.files import (
    Before,
    Duration,
    FileTable,
    Name,
    Text,
    between,
    empty,
    fold_key,
    listed,
    not_empty,
)
from rtubus.plant.model import DEFAULT_PERIOD
from rtubus.plant.units import MAX_UNIT, parse_units


def _seconds(least: float, most: float) -> Callable[[float], float]:
    def check(value: float) -> float:
        if not least <= value <= most:
            raise ValueError(
                f"must be from {least:g} s to {most:g} s, not {value:g} s; "
                'a plain number is seconds, so write milliseconds as "20ms"'
            )
        return value

    return check


Pause = Annotated[Duration, _seconds(0, 60)]
Timeout = Annotated[Duration, _seconds(0.001, 60)]
Names = Annotated[tuple[Name, ...], Before(listed)]
Units = Annotated[tuple[int, ...], Before(lambda value: parse_units(value, least=0))]


class PollEntry(FileTable):
    points: Annotated[Names, not_empty] | None = None
    every: Annotated[Duration, _seconds(0, 366 * 86400)] = DEFAULT_PERIOD
    priority: Literal["urgent", "high", "normal", "low"] = "normal"
    follow: Names = ()


class DeviceEntry(FileTable):
    name: Name | None = None
    unit: Annotated[int, between(0, MAX_UNIT)] | None = None
    units: Units = ()
    profile: Text | None = None
    poll: Annotated[list[PollEntry], Before(listed)] = empty()
    latency: Annotated[Duration, _seconds(0, 2)] | None = None
    timeout: Timeout | None = None
    silence: Pause | None = None
    unit_change_pause: Pause | None = None
    pause: Pause | None = None
    pause_after_write: Pause | None = None


class BusEntry(FileTable):
    name: Name | None = None
    port: Text | None = None
    baud: Annotated[int, between(50, 12_000_000)] = 9600
    parity: Literal["none", "even", "odd", "n", "e", "o"] = "none"
    stop_bits: Annotated[int, between(1, 2)] = 1
    driver: Literal["native", "asyncio"] | None = None
    rs485: bool | None = None
    rs485_rts: Literal["high", "low"] | None = None
    rs485_delay_before: Annotated[Duration, _seconds(0, 0.1)] | None = None
    rs485_delay_after: Annotated[Duration, _seconds(0, 0.1)] | None = None
    echo: bool | None = None
    timeout: Timeout | None = None
    retries: Annotated[int, between(0, 10)] | None = None
    allowance: Pause | None = None
    late_window: Pause | None = None
    turnaround: Pause | None = None
    max_queued: Annotated[int, between(1, 1_000_000)] | None = None
    max_wait: Annotated[Duration, _seconds(0.001, 3600)] | None = None
    wait_for_port: bool | None = None
    device: list[DeviceEntry] = empty()


class PlantFile(FileTable):
    bus: list[BusEntry] = empty()


def given(table: dict[str, Any], name: str) -> bool:
    """Whether the table has the key in any spelling, with a sound value or not."""
    return any(fold_key(key) == name for key in table)


def tables_under(table: dict[str, Any], name: str) -> list[dict[str, Any]]:
    values = [value for key, value in table.items() if fold_key(key) == name]
    return [entry for value in values for entry in listed(value) if isinstance(entry, dict)]
