"""The least, mean and greatest value of a point in each interval.

Only changes are stored, so a plain mean would be drawn to the restless moments. Each number is
weighted by how long it stood: until the point's next reading, or a gap in the record.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rtubus.record.rows import Interval
from rtubus.record.schema import WORD, decode
from rtubus.record.snapshot import LAST, Names, Snapshot

BLOCKS_A_FETCH = 32
WORK = 200_000
"""The readings after which a page ends with the intervals that are complete."""


@dataclass(slots=True)
class _Sums:
    least: float
    greatest: float
    area: float = 0.0
    covered: int = 0
    count: int = 0


class Summary:
    """The first `most` intervals of one point. Times are ms, and an interval starts at `origin`.

    If there are more, or they are too much work, `until` is brought forward to the start of the
    first that is left out.
    """

    def __init__(self, since: int, until: int, every: int, origin: int, most: int) -> None:
        self._since, self.until, self._every, self._origin = since, until, every, origin
        self._most = most
        self._sums: dict[int, _Sums] = {}
        self.rows_read = 0

    def take(self, snapshot: Snapshot, point: int, names: Names) -> list[Interval]:
        gaps = [*snapshot.gaps(names), [LAST, LAST]]
        gap_seqs = [seq for seq, _ in gaps]
        last: list[Any] | None = None

        def close(row: list[Any], next_seq: int, end: int) -> None:
            value, _ = decode(row[3], row[4])
            if isinstance(value, int | float):
                seq, gap = gaps[bisect_left(gap_seqs, row[0])]
                # What follows a gap may bear the time of a clock that was set back.
                self._add(row[2], gap if seq < next_seq else min(end, gap), value)

        for rows in self._rows(snapshot, point):
            self.rows_read += len(rows)
            for row in rows:
                if last is not None:
                    close(last, row[0], row[2])
                last = row
            if self.rows_read >= WORK and len(self._sums) > 1:
                self._most = min(self._most, len(self._sums) - 1)
            self._trim()
        if last is not None:
            close(last, LAST, snapshot.time)
            self._trim()
        return [_interval(start, names, sums) for start, sums in sorted(self._sums.items())]

    def _rows(self, snapshot: Snapshot, point: int) -> Iterator[list[list[Any]]]:
        """The point's rows in order with none left out, from before `since` to after `until`."""
        before = snapshot.last_before(point, self._since)
        yield before
        blocks, reached = snapshot.blocks(self._since, self.until), before[0][0] if before else 0
        while blocks:
            some, blocks = blocks[:BLOCKS_A_FETCH], blocks[BLOCKS_A_FETCH:]
            yield snapshot.readings(some, [point])
            reached = some[-1].last_seq
            while blocks and blocks[-1].earliest >= self.until:
                blocks.pop()
        # Of the later blocks only one row matters: it ends the last value.
        for row in snapshot.first_after(point, reached) if reached else ():
            yield [[*row[:3], "", WORD]]
        yield snapshot.readings([snapshot.recent], [point])

    def _add(self, start: int, end: int, value: float) -> None:
        """A value stood from `start` to `end`, or for no time if the clock was stepped back."""
        stored_here, at, end = start >= self._since, max(start, self._since), min(end, self.until)
        if start >= self.until or not (stored_here or at < end):
            return
        interval = at - (at - self._origin) % self._every
        for _ in range(self._most + 1):
            if (sums := self._sums.get(interval)) is None:
                sums = self._sums[interval] = _Sums(value, value)
            elif value < sums.least:
                sums.least = value
            elif value > sums.greatest:
                sums.greatest = value
            interval += self._every
            stood = max(min(end, interval) - at, 0)
            sums.area += value * stood
            sums.covered += stood
            sums.count += stored_here
            if interval >= end:
                break
            stored_here, at = False, interval
        if len(self._sums) > 2 * self._most:
            self._trim()

    def _trim(self) -> None:
        if len(self._sums) > self._most:
            starts = sorted(self._sums)
            self.until = starts[self._most]
            self._sums = {start: self._sums[start] for start in starts[: self._most]}


def _interval(start: int, names: Names, sums: _Sums) -> Interval:
    least, greatest = sums.least + 0, sums.greatest + 0  # a flag counts as 0 or 1
    mean = sums.area / sums.covered if sums.covered else (least + greatest) / 2
    mean = min(max(float(f"{mean:.10g}"), least), greatest)
    return Interval(start / 1000, *names, least, mean, greatest, sums.count, sums.covered / 1000)
