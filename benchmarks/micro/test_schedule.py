"""Planning, choosing and decoding: the Python that runs for each poll."""

import pytest

from benchmarks.cases.scale import scheduler_at_work
from benchmarks.workload import FIELDS, SIXTEEN, raw_value
from rtubus.bus.reading import select
from rtubus.bus.traits import traits_of
from rtubus.profiles import load_profile
from rtubus.schedule.planner import Planner
from rtubus.schedule.unit import Sample, Unit
from rtubus.wire.driver import Link
from rtubus.wire.timing import Timing

KM5 = load_profile("km5")
POINTS = {
    "live": KM5.default_poll,
    "sixteen": SIXTEEN,
    "parameters": tuple(name for name, point in KM5.points.items() if point.stored),
}


def planner():
    return Planner(39, KM5.max_read, traits_of(KM5).readable)


@pytest.mark.parametrize("points", POINTS)
def test_making_a_plan(benchmark, points):
    needs = select(KM5, POINTS[points]).needs
    assert not benchmark(lambda: planner().plan(needs)).lost


def test_finding_a_cached_plan(benchmark):
    assert len(benchmark(planner().plan, select(KM5, SIXTEEN).needs).frames) == 1


@pytest.mark.parametrize("units", [25, 250])
def test_choosing_a_hundred_jobs(benchmark, units):
    assert 99 <= benchmark(scheduler_at_work(units)) <= 101


def test_decoding_a_scaled_point(benchmark):
    assert benchmark(KM5.point("pv").decode, (1805,), 0, 1)[0] == 180.5


def test_decoding_a_frame_into_sixteen_readings(benchmark):
    selection, fields = select(KM5, SIXTEEN), [FIELDS[name] for name in SIXTEEN]
    words = tuple(raw_value(1, field) & 0xFFFF for field in fields)
    (frame,) = planner().plan(selection.needs).frames
    samples = dict.fromkeys(selection.needs, Sample(frame, words, 0.0, 0.0))
    unit = Unit("bus", 1, Link(Timing(), 0.0), None)
    readings = benchmark(selection.readings, "bus", "oven", unit, samples, 0.0, 0.0)
    assert [reading.value for reading in readings] == [
        field.decode(word) for field, word in zip(fields, words, strict=True)
    ]
