"""Readings as rows, JSON lines and CSV."""

import json
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

from rtubus.profiles import Quality, Reading, Value

COLUMNS = ("time", "bus", "device", "point", "value", "quality")


def reading_rows(readings: Sequence[Reading], form: str) -> list[tuple[object, ...]]:
    """Rows for `COLUMNS`. The time is seconds since the epoch in JSON, and UTC text in CSV."""
    return [
        (
            round(each.time, 6) if form == "jsonl" else _utc(each.time),
            *(each.bus, each.device, each.point, each.value, each.quality.value),
        )
        for each in readings
    ]


class JsonLines:
    """What `jsonl_text` makes of `reading_rows`, several times sooner: a large plant gives tens of
    thousands of readings a second, and most differ from the point's last only in their time."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], tuple[Value | None, Quality, str, str]] = {}
        """By device and point: the value, the quality, and the text before and from the value."""

    def text(self, readings: Sequence[Reading]) -> str:
        parts: list[str] = []
        last, time, start = self._last, None, ""
        for each in readings:
            if each.time != time:  # the readings of a frame share one
                time = each.time
                start = f'{{"time": {round(time, 6)!r}'
            known = last.get(key := (each.device, each.point))
            value = each.value
            # 20 and 20.0 are equal, and a point goes from one to the other with its dP.
            same = known and known[0] == value and type(known[0]) is type(value)
            if not (known and same and known[1] is each.quality):
                names = known[2] if known else _names(each)
                ending = _ending(value, each.quality)
                known = last[key] = value, each.quality, names, ending
            parts += start, known[2], known[3]
        return "".join(parts)


def _names(reading: Reading) -> str:
    fields = {"bus": reading.bus, "device": reading.device, "point": reading.point}
    return f', {json.dumps(fields)[1:-1]}, "value": '


def _ending(value: Value | None, quality: Quality) -> str:
    plain = type(value) is int or (type(value) is float and math.isfinite(value))
    return f'{repr(value) if plain else json.dumps(value)}, "quality": "{quality!s}"}}\n'


@lru_cache(maxsize=1)
def _utc(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
