from dataclasses import astuple

import pytest

import rtubus
from rtubus.profiles import BUILT_IN
from rtubus.sim import Line, RawDevice
from tests.support.lines import controller_line, plain_line
from tests.support.measuring import advice, bench


@pytest.mark.parametrize("profile", BUILT_IN)
def test_each_family_is_measured_to_its_longest_frame_with_reads_alone(profile):
    line = controller_line(2, profile, baud=9600)
    figures = bench(line, profile, seconds=1)
    assert [size.registers for size in figures.sizes] == (
        [1, 4] if profile == "x34" else [1, 4, 16]
    )
    assert {request.function for request in line.requests} == {3}
    assert line.statistics().early == 0


def test_rates_are_held_against_the_limit_of_the_wire():
    line = plain_line(4)
    figures = bench(line)
    assert [size.registers for size in figures.sizes] == [1, 4, 16, 64, 125]
    for size in figures.sizes:
        limit = 1 / ((13 + 2 * size.registers) * 10 / 38400 + 0.005 + 0.00175)
        assert size.limit == pytest.approx(limit, rel=0.002)
        assert size.registers_per_second == pytest.approx(limit * size.registers, rel=0.005)
        assert size.share == pytest.approx(1, abs=0.005)
    assert sum(astuple(figures.time)) == pytest.approx(figures.seconds, rel=0.005)
    assert figures.time.latency == pytest.approx(0.005 * figures.transactions, rel=0.01)


def test_each_unit_has_its_own_latency_against_its_window():
    line = controller_line(2)
    line.devices[1].latency = 0.030
    quick, slow = bench(line, "km5").units
    assert (quick.reads.p50, slow.reads.p50) == pytest.approx((0.005, 0.030), rel=0.02)
    assert (quick.reads.late, slow.reads.within, slow.window) == (0, 0, 0.020)


def test_an_unknown_device_is_read_as_far_as_it_allows():
    figures = bench(controller_line(1))
    assert [size.registers for size in figures.sizes] == [1, 4, 16]
    assert figures.units[0].refusal is None


def test_a_search_leaves_out_the_silent_after_one_try_each():
    line = plain_line(2)
    figures = bench(line, units=range(1, 9), searching=True)
    assert [unit.unit for unit in figures.units] == [1, 2]
    assert [request.unit for request in line.requests if request.unit > 2] == [3, 4, 5, 6, 7, 8]


def test_a_named_unit_that_is_very_slow_is_waited_for():
    (unit,) = bench(plain_line(1, latency=0.3), seconds=5).units
    assert unit.reads.p50 == pytest.approx(0.3, rel=0.02)


def test_registers_elsewhere_are_refused_until_their_address_is_given():
    def line():
        return Line([RawDevice(1, holding=dict.fromkeys(range(4000, 4004), 7))])

    with pytest.raises(rtubus.NoReply, match="illegal address"):
        bench(line())
    assert [size.registers for size in bench(line(), address=4000).sizes] == [1, 4]


def test_a_line_with_nothing_on_it_names_what_to_check():
    with pytest.raises(rtubus.NoReply, match=r"no unit answered.*9600 8N1"):
        bench(Line([]), units=[1])


def test_a_unit_that_dies_midway_does_not_stop_the_measurement():
    line = plain_line(1)
    line.faults.script("lost_reply", nth=20, every=1)
    figures = bench(line)
    assert figures.units[0].timeouts >= 3
    assert [size.registers for size in figures.sizes] == [1]
    assert advice(figures)


def test_a_lost_reply_does_not_leave_the_line_idle_while_other_units_can_be_read():
    line = plain_line(3)
    line.faults.script("lost_reply", nth=40)
    figures = bench(line, seconds=10)
    assert sum(unit.timeouts for unit in figures.units) == 1
    assert figures.load > 0.99


def test_progress_only_rises_while_reading():
    shares = []
    bench(plain_line(2), progress=lambda doing, share: "reading" in doing and shares.append(share))
    assert shares == sorted(shares)
    assert shares[0] == 0 and 0.9 < shares[-1] <= 1
