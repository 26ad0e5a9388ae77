"""Checking that a profile's points can share their registers, and fit the device's frames."""

from rtubus.files import Document
from rtubus.profiles.expansion import MAX_ITEMS, Mistake, Row
from rtubus.profiles.point import Point
from rtubus.profiles.profile import Profile
from rtubus.profiles.schema import ProfileFile
from rtubus.profiles.values import ONE_BIT, Table

MAX_SHARERS = 100
"""Points at one address."""


def check_frames(point: Point, file: ProfileFile, write_function: int) -> None:
    """Raise `Mistake` unless the device has the frames that read and write `point`."""
    if point.readable and point.width > file.max_read:
        raise Mistake("type", f"its {point.width} registers are more than max_read allows")
    if point.writable and point.width > file.max_write:
        raise Mistake("type", f"its {point.width} registers are more than max_write allows")
    if point.write_function == 6 and (point.width > 1 or point.block):
        raise Mistake("write_function", "function 6 writes one register, and it needs several")
    needed = [point.table.read_function] if point.readable else []
    if point.writable and point.table is Table.COIL:
        needed.append(15 if 15 in file.functions else 5)
    elif point.writable:
        needed.append(point.write_function or (write_function if point.width == 1 else 16))
    if unlock := point.unlock:
        most = min(1 if unlock.function == 6 else file.max_write, 0x10000 - unlock.address)
        if len(unlock.words) > most:
            raise Mistake("unlock", f"its {len(unlock.words)} registers do not fit one write")
        needed.append(unlock.function)
    for function in needed:
        if function not in file.functions:
            raise Mistake("access", f"it needs function {function}, which `functions` lacks")


class Registers:
    """Which points read and write each address, and which block it lies in."""

    def __init__(self, file: ProfileFile, document: Document) -> None:
        self._document = document
        self._rows: dict[Point, Row] = {}
        self._users: dict[tuple[Table, str, int], list[tuple[Point, int]]] = {}
        """For each address that is read or written: its points, each with its bits there."""
        self.block_at: dict[int, range] = {}
        for index, (first, last) in enumerate(file.write_blocks):
            block, where = range(first, last + 1), ("write_blocks", index)
            if 16 not in file.functions or len(block) > file.max_write:
                document.problem(where, "it needs function 16, and to be no longer than max_write")
            elif any(address in self.block_at for address in block):
                document.problem(where, "it overlaps another block")
            else:
                self.block_at |= dict.fromkeys(block, block)

    def claim(self, row: Row, point: Point) -> None:
        """Enter a point, or raise `Mistake` if it cannot be where it is."""
        self._rows[point] = row
        if len(self._users) > MAX_ITEMS:
            raise Mistake("address", f"a profile can have {MAX_ITEMS} addresses at most")
        masks = point.mask if point.field and point.mask else (0xFFFF,) * point.width
        # Some devices read one thing and write another at the same address.
        for use, firsts in (("read", point.addresses), ("write", point.write_addresses)):
            for first in firsts:
                for address, mask in enumerate(masks, first):
                    users = self._users.setdefault((point.table, use, address), [])
                    for other, other_mask in users:
                        self._check_sharing(point, other, use, address, bool(mask & other_mask))
                    if len(users) == MAX_SHARERS:
                        raise Mistake("address", f"{MAX_SHARERS} points at most can share one")
                    users.append((point, mask))
        if self.block_at and point.table is Table.HOLDING and point.write_address is not None:
            own = range(point.write_address, point.write_address + point.width)
            if any(self.block_at.get(address) != point.block for address in own):
                raise Mistake("address", "it lies across the edge of one of the write_blocks")

    def _check_sharing(
        self, point: Point, other: Point, use: str, address: int, same_bits: bool
    ) -> None:
        field_of_a_whole = bool(point.field) != bool(other.field)
        may_share = not same_bits or field_of_a_whole or (point.command and other.command)
        if other is point or not may_share:
            key, reason = "address", "already belongs to"
        elif use == "read" and point.clears_on_read != other.clears_on_read:
            key, reason = "clears_on_read", "is cleared as a whole, so it must be the same on"
        elif use == "write" and point.unlock != other.unlock:
            key, reason = "unlock", "is unlocked as a whole, so it must be the same on"
        else:
            return
        row = self._rows[other]
        place = row.document.locate(row.entry.where)
        raise Mistake(key, f"{address} ({address:#x}) {reason} {other.name} at {place}")

    def check_whole(self, profile: Profile) -> None:
        """Note the mistakes that show only once every point is known."""
        for block in profile.blocks:
            self._check_block(profile, block)
        if profile.min_read > profile.max_read:
            self._document.problem(("min_read",), "it is more than max_read")
        elif profile.min_read > 1:
            for point, row in self._rows.items():
                if not all(_can_be_widened(point, first, profile) for first in point.addresses):
                    row.problem(
                        "address",
                        f"min_read needs {profile.min_read} readable registers in a row here; "
                        "list those beside it under `reserved`",
                    )

    def _check_block(self, profile: Profile, block: range) -> None:
        name, unlocks = f"[{block[0]}, {block[-1]}]", set()
        for address in block:
            writers = self._users.get((Table.HOLDING, "write", address), [])
            unlocks |= {point.unlock for point, _ in writers}
            if not writers and address not in profile.readable():
                reason = f"{name}: {address} is in no point, so nothing is known to write there"
                self._document.problem(("write_blocks",), f"{reason}; list it under `reserved`")
        if len(unlocks) > 1:
            self._document.problem(("write_blocks",), f"{name}: its points differ in `unlock`")


def _can_be_widened(point: Point, first: int, profile: Profile) -> bool:
    if point.table in ONE_BIT:
        return True
    readable, start, end = profile.readable(point.table), first, first + point.width
    while end - start < profile.min_read and end in readable:
        end += 1
    while end - start < profile.min_read and start - 1 in readable:
        start -= 1
    return end - start >= profile.min_read
