"""What the scheduler needs to know of a profile."""

from functools import lru_cache

from rtubus.profiles import Profile, Table
from rtubus.schedule.unit import Traits


@lru_cache(maxsize=256)
def traits_of(profile: Profile) -> Traits:
    selectors = {point.selector for point in profile.points.values() if point.selector}
    rescaling = [profile.point(name) for name in (*selectors, *profile.restore_first)]
    return Traits(
        max_read=profile.max_read,
        min_read=profile.min_read,
        max_write=profile.max_write if profile.functions & {15, 16} else 1,
        write_function=profile.write_function,
        readable={table.read_function: profile.readable(table) for table in Table},
        window=profile.window,
        window_covers_reads=profile.window_covers_reads,
        busy_codes=profile.busy_codes,
        unavailable_codes=profile.unavailable_codes | {2},
        absent_when_busy=profile.absent_when_busy,
        rest_after_exception=profile.rest_after_exception,
        commit_address=profile.commit_address,
        needs_commit=profile.needs_commit,
        rescales=frozenset(address for point in rescaling for address in point.write_addresses),
        obeys_broadcasts=profile.broadcast,
    )
