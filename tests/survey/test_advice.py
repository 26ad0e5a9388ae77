"""Each rule on a line that calls for it. The healthy lines show that none fires without cause."""

import re
from dataclasses import replace

import pytest

from rtubus.profiles import load_profile
from rtubus.sim import Faults, RawDevice
from rtubus.wire.messages import write_request
from tests.support.lines import controller_line, plain_line
from tests.support.measuring import Traffic, advice, answer, ask, bench, subjects


def test_a_healthy_line_at_its_top_rate_is_only_told_to_share_frames():
    said = advice(bench(controller_line(4), "km5"))
    assert list(said) == ["blocks"]
    assert "16 registers carry 9.2 times" in said["blocks"]


def test_devices_with_one_register_are_not_told_to_share_frames():
    line = plain_line(0, baud=115200)
    line.devices.append(RawDevice(1, holding={0: 1}))
    assert advice(bench(line)) == {}


def test_a_silent_unit_and_an_unreadable_one_are_named():
    line = plain_line(2, baud=115200)
    line.devices.append(RawDevice(3))
    said = advice(bench(line, units=[1, 2, 3, 4]))
    assert set(said) == {"silent_unit", "unreadable_unit", "blocks"}
    assert "unit4" in said["silent_unit"] and "unit3" not in said["silent_unit"]
    assert "unit3" in said["unreadable_unit"]


def test_an_adapter_that_holds_bytes_back_is_found():
    line = controller_line(2, faults=Faults({"split": 1}))
    assert "holds them back" in advice(bench(line, "km5"))["adapter"]


def test_16_ms_on_every_unit_points_to_the_adapter_and_to_no_unit():
    said = advice(bench(controller_line(3, latency=0.021), "km5"))
    assert "adding 16 ms" in said["adapter"]
    assert "slow_unit" not in said


def test_one_slow_unit_is_named_and_the_adapter_is_not_blamed():
    line = controller_line(3)
    line.devices[1].latency = 0.040
    said = advice(bench(line, "km5"))
    assert set(said) == {"slow_unit", "blocks"}
    assert re.findall(r"unit\d", said["slow_unit"]) == ["unit2"]


def test_a_slow_write_breaks_the_window_where_a_slow_read_does_not():
    assert not load_profile("k").window_covers_reads
    frame, reads, writes = write_request(1, 6, 6, [5]).frame, Traffic(), Traffic()
    for _ in range(3):
        reads.read(1, 1, 5, latency=0.030)
        writes.put(frame).put(frame, 0.030)
    assert "window" not in advice(reads.sniff(subjects([1], "k"))[1])
    assert "unit1 (20.0 ms)" in advice(writes.sniff(subjects([1], "k"))[1])["window"]


def test_one_noisy_unit_is_told_from_a_noisy_line():
    line = controller_line(4, baud=9600)
    line.faults.script("flip", unit=3, every=5)
    said = advice(bench(line, "km5", seconds=10))
    assert set(said) == {"noisy_unit", "blocks"}
    assert re.findall(r"unit\d", said["noisy_unit"]) == ["unit3"]

    line = controller_line(4, baud=9600, faults=Faults({"flip": 0.05}))
    assert set(advice(bench(line, "km5", seconds=10))) == {"noisy_line", "blocks"}


def test_a_single_damaged_reply_is_not_worth_advice():
    line = controller_line(2)
    line.faults.script("flip", nth=20)
    assert list(advice(bench(line, "km5"))) == ["blocks"]


def test_the_gain_promised_for_a_higher_rate_is_what_the_line_then_gives():
    def figures(baud):
        line = controller_line(2, baud=baud)
        return bench(line, "km5", address=29)  # the last register of a run, so one size

    promised = re.search(r"At 38400 baud.* about ([\d.]+) times", advice(figures(9600))["baud"])
    (slow,), (fast,) = figures(9600).sizes, figures(38400).sizes
    gain = fast.reads_per_second / slow.reads_per_second
    assert float(promised[1]) == pytest.approx(gain, abs=0.06)


def test_no_higher_rate_is_advised_where_a_device_lacks_it_or_latency_rules():
    assert "baud" not in advice(bench(controller_line(1, "x34", baud=9600), "x34"))
    assert "baud" not in advice(bench(controller_line(1, baud=19200, latency=0.09), "km5"))


def test_a_line_left_idle_blames_the_host():
    figures = bench(controller_line(1), "km5")
    assert "idle for 25%" in advice(replace(figures, load=0.75))["host"]


def blocks(traffic, count=20, **options):
    for _ in range(count):
        traffic.read(1, 1, *range(16), **options)
    return traffic


def test_a_master_that_cannot_be_bettered_gets_no_advice():
    assert advice(blocks(Traffic()).sniff(subjects([1], "km5"))[1]) == {}


def test_a_master_that_skips_t35_is_reported():
    assert "19 of 19 requests" in advice(blocks(Traffic(), after=0.0001).sniff()[1])["early"]


@pytest.mark.parametrize(("rest", "reported"), [(0.002, True), (0.021, False)])
def test_a_master_that_does_not_rest_after_damage_is_reported(rest, reported):
    traffic = Traffic()
    for _ in range(3):
        traffic.put(ask(1, 1), rest).put(answer(1, 7)[:-1] + b"?", 0.005)
    assert ("unrested" in advice(traffic.sniff()[1])) is reported


def test_replies_to_nothing_are_reported():
    traffic = blocks(Traffic()).put(answer(9, 1)).put(answer(9, 2))
    assert "2 replies" in advice(traffic.sniff()[1])["stray"]


def test_a_listener_behind_a_slow_adapter_accuses_nobody():
    figures = blocks(Traffic(), 100).sniff(tick=0.016)[1]
    assert (figures.overheard.coarse, figures.overheard.early) == (True, 0)
    assert "in batches" in advice(figures)["adapter"]


def test_a_master_that_reads_point_by_point_is_told_the_gain():
    traffic = Traffic()
    for _ in range(10):
        for address in (1, 3, 4, 6):
            traffic.read(1, address, 0)
    assert "10 exchanges instead of 40" in advice(traffic.sniff(subjects([1], "km5"))[1])["gain"]
