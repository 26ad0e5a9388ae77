"""Running async tests in virtual time."""

import functools

import trio
import trio.testing


def run_virtual(main, *args, **kwargs):
    clock = trio.testing.MockClock(autojump_threshold=0)
    return trio.run(functools.partial(main, *args, **kwargs), clock=clock)


def virtual(test):
    """Run an async test on trio's MockClock, where waiting takes no real time."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        return run_virtual(test, *args, **kwargs)

    return run
