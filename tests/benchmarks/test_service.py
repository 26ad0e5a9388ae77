"""The service's benchmark still runs, and its check can fail. Nothing here depends on speed."""

import subprocess
import sys

import pytest

from tests.support.service import bus, device, serving_gateway
from tests.support.tools import require_tool

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def test_each_case_gives_its_figures(capsys, monkeypatch):
    from benchmarks import service

    require_tool("wrk")
    monkeypatch.setattr(service, "SCRAPE_WINDOW", 0.1)
    monkeypatch.setattr(service, "WARM_UP", 1)
    assert service.main(["--rounds=1", "--scrapes=1", "--seconds=1", "--lines=1"]) == 0
    output = capsys.readouterr().out
    assert (output.count("| this checkout |"), output.count("| - |")) == (3, 0)


def test_the_gateways_client_tells_a_wrong_value():
    from benchmarks.building import ROOT, compiled

    program = compiled(ROOT / "benchmarks/gateway_load.c")
    with serving_gateway(bus("ovens", device("oven", 1))) as (service, client):
        words = [service.gateways[0].port, 1, 300, 1, 1, client.read(1, 1)[0] + 1]
        right, wrong, _ = subprocess.check_output([program, *map(str, words)]).split()
    assert (int(right), int(wrong) > 0) == (0, True)
