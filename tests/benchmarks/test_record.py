"""The record's benchmark still runs, and its check can fail."""

import sys

import pytest

from benchmarks import record

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def test_it_builds_a_record_and_finds_each_reading_of_a_room(tmp_path, capsys):
    path = str(tmp_path / "record.db")
    assert record.main(["build", path, "--readings", "3000"]) == 0
    assert record.main(["run", path, "--only", "query"]) == 0
    assert "| 9 readings of one point" in capsys.readouterr().out


def test_a_gap_in_a_counter_is_found_and_its_wrapping_is_none():
    assert record.missing([("a", 999.9), ("b", 0.1), ("a", 0.0), ("b", 0.4), ("a", 0.1)]) == 2
