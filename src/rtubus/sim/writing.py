"""Which writes a controller takes, by its profile."""

from collections.abc import Sequence

from rtubus.profiles import Point, Table
from rtubus.profiles.definition import Unlock
from rtubus.sim.device import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, refusal
from rtubus.sim.memory import Memory

Written = Unlock
"""Any write has the same parts as an unlock: its address, words and function."""
Change = tuple[Point, Sequence[int]]


def store_checked(
    memory: Memory, table: Table, write: Written, before: Written | None
) -> list[Change]:
    """Store the words of `write`, or raise `Refused` part of the way. Returns the points written.

    `before` is the unit's request just before, if that was a write. Each value is checked against
    the limits as the values before it have left them.
    """
    span = range(write.address, write.address + len(write.words))
    for block in memory.profile.blocks if table is Table.HOLDING else ():
        touched = block.start < span.stop and span.start < block.stop
        if touched and not (block[0] in span and block[-1] in span):
            raise refusal(ILLEGAL_ADDRESS)
    changes: list[Change] = []
    for address, word in enumerate(write.words, write.address):
        starting: list[Change] = []
        for point, first in memory.cells.writers.get((table, address), ()):
            if first not in span or first + point.width > span.stop:
                raise refusal(ILLEGAL_ADDRESS)
            if first == address:
                starting.append((point, write.words[first - span.start :][: point.width]))
        accepted = _accepted(memory, starting)
        for point, _ in accepted:
            # The specification gives exception 1 for a device in the wrong state too.
            locked = point.unlock is not None and point.unlock != before
            if locked or point.write_function not in (None, write.function):
                raise refusal(ILLEGAL_FUNCTION)
        for point, words in accepted:
            memory.store(point, words)
        if cell := memory.cells.writes[table][address]:
            memory.words[cell] = word  # Bits that are in no field are kept too.
        changes += accepted
    return changes


def _accepted(memory: Memory, sharing: list[Change]) -> list[Change]:
    """Of the points that begin at one address, those that their words are meant for."""

    def is_legal(point: Point, words: Sequence[int]) -> bool:
        return point.is_legal(point.to_raw(words), memory.context(point.requires))

    commands = [change for change in sharing if change[0].command]
    given = [change for change in commands if is_legal(*change)]
    values = [change for change in sharing if not change[0].command]
    # A field that comes back as it was is only a neighbour of the one that is being written.
    changed = [
        (p, words) for p, words in values if not p.field or p.to_raw(words) != memory.load(p)
    ]
    if (commands and not given and not values) or not all(is_legal(*each) for each in changed):
        raise refusal(ILLEGAL_VALUE)
    return given + changed or values
