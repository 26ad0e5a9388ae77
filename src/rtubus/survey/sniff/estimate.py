"""The line time in which rtubus would do the work that another master was heard to do."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from rtubus.bus.traits import traits_of
from rtubus.profiles import Profile
from rtubus.schedule.planner import Planner, plain_need
from rtubus.schedule.unit import READ_FRAMING, UNKNOWN, UNKNOWN_MAX_READ
from rtubus.wire.messages import READ_HOLDING, Request
from rtubus.wire.timing import Timing

MOST_BLOCKS = 256
"""The different reads kept for each unit. Any more are costed as they were sent."""


class Demand:
    """The requests that were answered, counted by unit."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._reads: defaultdict[int, Counter[Request]] = defaultdict(Counter)
        self._fixed_frames: Counter[int] = Counter()
        self._fixed_bytes: Counter[int] = Counter()

    def add(self, request: Request, *, refused: bool = False) -> None:
        reads = self._reads[request.unit]
        if request.is_read and not refused and (request in reads or len(reads) < MOST_BLOCKS):
            reads[request] += 1
        else:
            self._fixed_frames[request.unit] += 1
            self._fixed_bytes[request.unit] += len(request.frame) + request.reply_size

    def cost(
        self, latencies: Mapping[int, float], profiles: Mapping[int, Profile | None]
    ) -> tuple[int, float]:
        """The frames and the seconds that would read each register as often, with every silence.

        Reads share a frame as often as the rarer of them was made. Writes are left as they were.
        """
        timing, frames, characters = self._timing, 0, 0.0
        for unit, reads in self._reads.items():
            profile = profiles.get(unit)
            traits = traits_of(profile) if profile else UNKNOWN
            pause = (latencies.get(unit, 0.0) + timing.t35) / timing.character
            seen = (read.quantity for read in reads if read.function >= READ_HOLDING)
            limit = traits.max_read or max(UNKNOWN_MAX_READ, *seen, 0)
            planner = Planner(READ_FRAMING + pause, limit, traits.readable)
            frames += self._fixed_frames[unit]
            characters += self._fixed_bytes[unit] + self._fixed_frames[unit] * pause
            done = 0
            for times in sorted(set(reads.values())):
                needs = frozenset(
                    plain_need(read.function, read.address, read.quantity)
                    for read, count in reads.items()
                    if count >= times
                )
                for frame in planner.plan(needs).frames:
                    frames += times - done
                    characters += (times - done) * planner.cost(frame.function, frame.count)
                done = times
        return frames, characters * timing.character
