"""The benchmarks still run, and their checks can fail. Nothing here depends on speed."""

import json
import sys
from random import Random

import pytest

from benchmarks import chart, roster
from benchmarks.__main__ import main
from benchmarks.ratios import paired
from benchmarks.rig import Rig
from benchmarks.trial import trial
from benchmarks.workload import Workload

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def test_a_short_run_gives_tables_json_and_a_chart(tmp_path, capsys):
    results, picture = tmp_path / "results.json", tmp_path / "chart.svg"
    arguments = ["limit", "choose", "--quick", "--seconds", "0.1", "--json", str(results)]
    assert main([*arguments, "--only", roster.POLL]) == 0
    assert f"| {roster.POLL} |" in capsys.readouterr().out
    (figures,) = json.loads(results.read_text())["tables"]["limit-38400"]["rows"][roster.POLL]
    assert figures["wrong"] == figures["early"] == 0
    assert figures["share"] > 0
    chart.main([str(results), str(picture)])
    assert roster.POLL in picture.read_text()


def test_a_value_that_the_unit_should_not_hold_is_counted_as_wrong():
    with Rig() as rig, trial(rig, roster.find(roster.MINIMALMODBUS), Workload(units=2)) as running:
        running.wait_for_rest()
        running.line.set_device(2, holding=dict.fromkeys(range(0x300), 0))
        running.go()
        running.warm_up(10)
        running.rest()
        assert running.counts()["wrong"] > 0


@pytest.mark.parametrize(
    ("ratios", "verdict"),
    [
        ([1.01] * 6, "ahead"),
        ([0.99] * 6, "behind"),
        ([1.01] * 5, "too few rounds"),
        ([1.01] * 5 + [0.999], "tie"),
        ([1.01] * 8 + [0.5], "ahead"),
        ([1.5] * 7 + [0.999] * 2, "tie"),
        ([1.0] * 9, "tie"),
    ],
)
def test_a_verdict_needs_more_than_chance_gives(ratios, verdict):
    drift = [10.0 * (1 + number) for number in range(len(ratios))]
    ours = [ratio * level for ratio, level in zip(ratios, drift, strict=True)]
    assert paired(ours, drift, more_is_better=True).verdict == verdict
    assert paired(drift, ours, more_is_better=False).verdict == verdict


def test_equal_masters_are_called_a_tie_19_times_in_20():
    chance = Random(0)

    def rounds():
        return [chance.lognormvariate(0, 1) for _ in range(9)]

    verdicts = [paired(rounds(), rounds(), more_is_better=True).verdict for _ in range(2000)]
    assert 0.95 < verdicts.count("tie") / len(verdicts) < 0.98
