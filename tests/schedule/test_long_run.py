"""A whole hour of a mixed plant. The line is ideal here, which makes the hour take seconds."""

import pytest

from rtubus import Priority
from rtubus.bus.reading import select
from rtubus.bus.traits import traits_of
from rtubus.plant.ideal_line import IdealLine
from rtubus.profiles import load_profile
from rtubus.schedule.demands import Poll
from rtubus.schedule.dispatch import BusSettings
from rtubus.schedule.scheduler import Scheduler
from rtubus.wire.driver import Link
from rtubus.wire.timing import Timing

FAMILIES = ["km5", "k", "km1e", "kx6", "x34"]


def run_plant(fast, slow, seconds):
    """The load, and the polls of each priority, of 32 controllers at 9600 baud."""
    link = Link(Timing(9600), 0.016, echo=False)
    scheduler = Scheduler(BusSettings("line", link), 0.0)
    polls = {Priority.HIGH: [], Priority.NORMAL: []}
    for number in range(1, 33):
        profile, unit = load_profile(FAMILIES[number % 5]), scheduler.unit(number)
        unit.declare(traits_of(profile))
        for points, every, priority in [
            (("pv", "alarms"), fast, Priority.HIGH),
            (("setpoint", "status"), slow, Priority.NORMAL),
        ]:
            poll = Poll(unit, select(profile, points).needs, priority, lambda samples: None, every)
            polls[priority].append(poll)
            scheduler.reads.submit(poll, 0.0)
    IdealLine(scheduler, link, dict.fromkeys(range(1, 33), 0.005)).run(seconds)
    return scheduler.meter.load(seconds), polls


def test_at_80_percent_load_no_period_is_missed_in_an_hour():
    load, polls = run_plant(2.0, 10.0, 3600)
    assert load == pytest.approx(0.8, abs=0.03)
    assert {(poll.rounds, poll.missed) for poll in polls[Priority.HIGH]} == {(1800, 0)}
    assert {(poll.rounds, poll.missed) for poll in polls[Priority.NORMAL]} == {(360, 0)}


def test_at_150_percent_the_high_priority_still_holds():
    load, polls = run_plant(2.0, 0.7, 600)
    assert load > 0.999
    assert all(poll.rounds >= 300 and not poll.missed for poll in polls[Priority.HIGH])
    assert all(poll.missed and poll.rounds > 100 for poll in polls[Priority.NORMAL])
