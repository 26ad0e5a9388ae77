"""One unit's waiting writes, oldest first: which can share a frame, and which give way."""

from collections import Counter, deque
from itertools import islice

from rtubus.schedule.planner import Need
from rtubus.schedule.priority import Priority
from rtubus.schedule.writes.write import Write

MOST_SUPERSEDED = 64
"""After so many, a value is written, so that a steady stream of them cannot put all off."""
LOOK_AHEAD = 64
"""How many waiting `if_changed` writes may have their registers added to another's read."""


class Backlog:
    def __init__(self) -> None:
        self._writes: deque[Write] = deque()
        self._priorities: Counter[Priority] = Counter()

    def __len__(self) -> int:
        return len(self._writes)

    def __contains__(self, write: Write) -> bool:
        return write in self._writes

    @property
    def first(self) -> Write:
        return self._writes[0]

    @property
    def priority(self) -> Priority:
        """That of the most urgent write."""
        return min(priority for priority, count in self._priorities.items() if count)

    def add(self, write: Write) -> None:
        self._writes.append(write)
        self._priorities[write.priority] += 1

    def remove(self, write: Write) -> None:
        self._writes.remove(write)
        self._priorities[write.priority] -= 1

    def group(self) -> list[Write]:
        """The first write, and those after it that can share its frame."""
        group = [self.first]
        for write in islice(self._writes, 1, None):
            last = group[-1]
            if not (
                last.mergeable
                and write.mergeable
                and not write.cancelled
                and write.span.start == last.span.end
                and (write.coils, write.repeatable) == (last.coils, last.repeatable)
                and write.span.end - group[0].span.start <= write.unit.traits.max_write
                and (write.after is None or write.after in group)
                and not any(_changes(earlier, need) for need in write.needs for earlier in group)
            ):
                break
            group.append(write)
        return group

    def comparisons(self) -> frozenset[Need]:
        """What the run of `if_changed` writes at the front compares itself with."""
        needs: set[Need] = set()
        for write in islice(self._writes, LOOK_AHEAD):
            if not write.if_changed or not write.own or write.mask:
                break
            needs.update(write.own)
        return frozenset(needs)

    def give_way(self) -> bool:
        """Hand the first write to a later one that replaces it, if there is one. It is then to be
        removed, and ends when that one does."""
        write, later = self.first, self._successor()
        if later is None:
            return False
        later.superseded = [*write.superseded, write, *later.superseded]
        write.superseded = []
        self._priorities[later.priority] -= 1
        later.priority = min(later.priority, write.priority)
        self._priorities[later.priority] += 1
        return True

    def bring_back(self, failed: Write) -> None:
        """The last value that gave way to `failed` is to be sent after all, and so follows it."""
        waiting = [old for old in failed.superseded if not old.cancelled and not old.commit]
        if waiting:
            *earlier, last = waiting
            failed.superseded = [old for old in failed.superseded if old.cancelled]
            last.superseded = earlier
            self._writes.insert(self._writes.index(failed) + 1, last)
            self._priorities[last.priority] += 1

    def _successor(self) -> Write | None:
        write = self.first
        if not write.latest or len(write.superseded) >= MOST_SUPERSEDED:
            return None
        target = write.span, write.coils, write.mask
        for later in islice(self._writes, 1, None):
            if later.latest and not later.cancelled:
                if (later.span, later.coils, later.mask) == target:
                    return later
                if any(_changes(write, need) for need in later.needs):
                    return None  # it is scaled or bounded by this value
                if later.span.overlaps(write.span):
                    return None  # this value could not go after it, should its successor fail
            elif not write.commit and not later.commit:
                return None  # a write between them may count on this value
        return None


def _changes(write: Write, need: Need) -> bool:
    return any(span.overlaps(write.span) for span in need.spans)
