"""The benchmarks still run, and their checks can fail. Nothing here depends on speed."""

import json
import sys

import pytest

from benchmarks import chart, roster
from benchmarks.__main__ import main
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
        running.lines[0].set_device(2, holding=dict.fromkeys(range(1, 17), 0))
        assert running.finish(running.watch(0, 10))["wrong"] > 0
