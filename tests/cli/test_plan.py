import json
import re

import pytest

from tests.support.cli import invoke
from tests.support.plants import bus, device, save

PV_AT_9600 = (8 + 9) * 10 / 9600 + 0.005 + 3.5 * 11 / 9600
BUSES = (
    bus(device("1-4", ("pv", 1)), name="calm", baud=9600),
    bus(device("5-8", ("pv", 0.1)), name="busy", baud=9600),
)


def test_json_gives_each_bus_its_load_frames_and_periods(tmp_path):
    result = invoke("plan", save(tmp_path, *BUSES), "--json")
    calm, busy = json.loads(result.stdout)["buses"]
    assert (calm["name"], calm["fits"], calm["suggestions"]) == ("calm", True, [])
    assert calm["load"] == pytest.approx(4 * PV_AT_9600)
    (frame,) = calm["devices"][0]["frames"]
    assert frame == pytest.approx(
        {"function": 3, "address": 1, "count": 2, "duration": PV_AT_9600, "per_second": 1}
    )
    assert (busy["fits"], busy["load"]) == (False, pytest.approx(40 * PV_AT_9600))
    assert busy["devices"][0]["polls"][0]["achieved"] == pytest.approx(4 * PV_AT_9600, rel=0.02)
    assert [each["kind"] for each in busy["suggestions"]] == ["baud", "periods", "lines"]
    assert result.stderr == ""


def test_the_text_says_what_would_make_it_fit(tmp_path):
    text = invoke("plan", save(tmp_path, *BUSES)).stdout
    assert "calm: 4 devices at 9600 8N1, load 10.7%: fits" in text
    assert "busy: 4 devices at 9600 8N1, load 106.9%: does not fit" in text
    assert re.search("10[6-9] ms, misses periods", text)
    assert "split it into 2 lines: units 5-6; units 7-8" in text


def test_a_value_that_cannot_share_a_frame_with_its_scale_is_named(tmp_path):
    (tmp_path / "inverter.toml").write_text(
        'point = [{ name = "sf", address = 4 }, { name = "watts", address = 21, exponent = "sf" }]'
    )
    plant = save(tmp_path, bus(device(1, ("watts", 1), profile="inverter.toml")))
    assert "watts cannot share a frame with the scale sf" in invoke("plan", plant).stdout
    (found,) = json.loads(invoke("plan", plant, "--json").stdout)["buses"][0]["devices"]
    assert found["far_pairs"] == [{"point": "watts", "scale": "sf"}]
    assert {f["address"]: f["per_second"] for f in found["frames"]} == {4: 2, 21: 1}
