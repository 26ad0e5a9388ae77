"""What is asked of the record, from the words of a command line or a URL."""

import math
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Self

from rtubus.errors import ConfigError, InvalidValue
from rtubus.files.scalars import parse_duration

USUAL_ROWS, MOST_ROWS = 1000, 10_000
YEAR_10000 = 253_402_300_800
YEAR_1973 = 100_000_000
"""A smaller number, such as 3600 or 20261220, was hardly meant as seconds since 1970."""


@dataclass(frozen=True, kw_only=True)
class Query:
    """No `devices` or no `points` means all. `since` is included and `until` is not.

    `after` is the `next` of the page before. `newest_first` is for readings and events.
    """

    devices: tuple[str, ...] = ()
    points: tuple[str, ...] = ()
    since: float | None = None
    until: float | None = None
    every: float | None = None
    after: str | None = None
    limit: int = USUAL_ROWS
    newest_first: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.limit <= MOST_ROWS:
            raise InvalidValue(f"limit is a whole number from 1 to {MOST_ROWS}")
        if self.every is not None and not 0.001 <= self.every < YEAR_10000:
            raise InvalidValue("every is the length of an interval, such as 5m or 1d")
        if self.since is not None and self.until is not None and self.since > self.until:
            raise InvalidValue("since is later than until")

    @classmethod
    def parse(
        cls,
        *,
        devices: Iterable[str] = (),
        points: Iterable[str] = (),
        since: str | None = None,
        until: str | None = None,
        every: str | None = None,
        after: str | None = None,
        limit: str | int | None = None,
        newest_first: bool = False,
    ) -> Self:
        """An empty text counts as not given. Raises `InvalidValue`."""
        rows = str(limit or USUAL_ROWS)
        return cls(
            devices=tuple(filter(None, devices)),
            points=tuple(filter(None, points)),
            since=_moment("since", since) if since else None,
            until=_moment("until", until) if until else None,
            every=_duration(every) if every else None,
            after=after or None,
            limit=int(rows) if re.fullmatch("[0-9]{1,9}", rows) else 0,
            newest_first=newest_first,
        )

    def position(self, length: int) -> list[int] | None:
        """The numbers in `after`."""
        if self.after is None:
            return None
        if not re.fullmatch("_".join(["-?[0-9]{1,17}"] * length), self.after):
            raise InvalidValue("after takes the `next` of the page before, from the same query")
        return [int(part) for part in self.after.split("_")]

    def milliseconds(self) -> tuple[int, int]:
        """`since` and `until` as the record counts time."""
        since = -YEAR_10000 if self.since is None else self.since
        until = YEAR_10000 if self.until is None else self.until
        return round(since * 1000), round(until * 1000)


def _duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ConfigError as error:
        raise InvalidValue(str(error)) from None


def _moment(name: str, text: str) -> float:
    try:
        seconds = _seconds(text.strip())
    except (ValueError, OverflowError):
        seconds = math.nan
    if not abs(seconds) < YEAR_10000:
        raise InvalidValue(
            f"{name} cannot be {text!r:.60}: write 2026-12-20, 2026-12-20T22:00, 22:00, today, "
            "yesterday, a time ago such as 8h or 7d, or seconds since 1970"
        )
    return seconds


def _seconds(text: str) -> float:
    """A time with no zone is the host's local time."""
    word, midnight = text.casefold(), datetime.combine(date.today(), datetime.min.time())
    if word == "now":
        return time.time()
    if word in ("today", "yesterday"):
        return (midnight - timedelta(days=word == "yesterday")).timestamp()
    if re.fullmatch(r"[0-9.]+", text):
        return float(text) if not 0 < float(text) < YEAR_1973 else math.nan
    if re.fullmatch(r"[0-9]{1,2}(:[0-9]{2}){1,2}", text):  # the last time that the clock showed it
        hour, minute, second, *_ = map(int, f"{text}:0".split(":"))
        moment = midnight.replace(hour=hour, minute=minute, second=second)
        return (moment - timedelta(days=moment > datetime.now())).timestamp()
    if re.match(r"[0-9]{4}-", text):
        # In a URL, the + of a zone arrives as a space.
        text = re.sub(r"(:[0-9.]+) (?=[0-9])", r"\1+", text.upper())
        return datetime.fromisoformat(text).timestamp()
    return time.time() - _duration(word.removeprefix("-").removesuffix("ago"))
