"""Where a controller keeps each word: one cell for all the addresses and points that share it."""

from collections import defaultdict
from collections.abc import Hashable
from functools import lru_cache

from rtubus.profiles import Point, Profile, Table


class Cells:
    """Cell 0 stays zero, for the addresses that hold no point.

    Attributes:
        of: The cell of each of a point's words.
        reads, writes: The cell behind each address. A device may read one thing and write another
            at the same address.
        owners: The points in each cell, named bits apart.
        writers: For each address, the points that a write reaches there, and where each begins.
    """

    def __init__(self, profile: Profile) -> None:
        self.size = 1
        self.of: dict[Point, tuple[int, ...]] = {}
        self.reads = {table: dict.fromkeys(profile.readable(table), 0) for table in Table}
        self.writes: dict[Table, dict[int, int]] = {table: {} for table in Table}
        self.writes[Table.HOLDING] = {address: 0 for block in profile.blocks for address in block}
        self.owners: defaultdict[int, list[Point]] = defaultdict(list)
        self.writers: defaultdict[tuple[Table, int], list[tuple[Point, int]]] = defaultdict(list)
        self.packed_in: dict[Point, list[Point]] = {}
        self.named: dict[str, Point] = {}
        self._number(profile)
        for point in profile.points.values():
            self._enter(point)
            for part in point.packs:
                self.packed_in.setdefault(profile.point(part.point), []).append(point)
        points = profile.points.values()
        self.clearing = [point for point in points if point.clears_on_read and point.bit is None]
        self.unlocks = {point.unlock for point in points if point.unlock}

    def _number(self, profile: Profile) -> None:
        """Join each word of a point with its addresses, and give each joined set a cell."""
        joined: dict[Hashable, Hashable] = {}

        def root(place: Hashable) -> Hashable:
            while place in joined:
                place = joined[place]
            return place

        for point in profile.points.values():
            for use, firsts in (("read", point.addresses), ("write", point.write_addresses)):
                for first, index in ((at, n) for at in firsts for n in range(point.width)):
                    one, other = root((point, index)), root((use, point.table, first + index))
                    if one != other:
                        joined[one] = other
        numbers: dict[Hashable, int] = {}
        for point in profile.points.values():
            roots = (root((point, index)) for index in range(point.width))
            self.of[point] = tuple(numbers.setdefault(each, len(numbers) + 1) for each in roots)
        self.size += len(numbers)

    def _enter(self, point: Point) -> None:
        cells = self.of[point]
        for first in point.addresses:
            self.reads[point.table].update(enumerate(cells, first))
        for first in point.write_addresses:
            self.writes[point.table].update(enumerate(cells, first))
        if point.type.is_integer:
            self.named |= dict.fromkeys((point.name, *point.other_names), point)
        if point.bit is None:
            for index, cell in enumerate(cells):
                self.owners[cell].append(point)
                for first in point.write_addresses:
                    self.writers[point.table, first + index].append((point, first))


cells_of = lru_cache(maxsize=64)(Cells)
