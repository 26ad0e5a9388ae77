"""Alarms, units and plain words. The built-in cases are model-labelled from the manuals."""

import pytest

from rtubus.errors import ConfigError, InvalidValue
from rtubus.profiles import load_profile


@pytest.mark.parametrize(
    ("family", "name", "raw", "alarms"),
    [
        ("x34", "alarms", 1 << 9 | 1 << 4, ("Probe 2 under its range", "High temperature 1")),
        ("x34", "alarms2", 0b11000, ("Door left open", "HACCP alarm")),
        ("x34", "alarms2", 0b00100, ()),  # the delay at power-up
        ("x34", "alarms2.HP", 1, ("High pressure",)),
        ("km5", "alarms", 1 << 9 | 1, ("Alarm 1", "Loop break")),
        ("km5", "status", 1 << 12 | 1, ("Measurement failed",)),
        ("km5", "status.auto", 1, ()),
        ("kx6", "alarms", 1 << 13, ("Potentiometer broken",)),
    ],
)
def test_active_alarms_are_named(family, name, raw, alarms):
    assert load_profile(family).point(name).active_alarms(raw) == alarms


def test_the_x34_polls_all_of_its_alarms_by_default():
    x34 = load_profile("x34")
    assert set(x34.alarms) == {"alarms", "alarms2"} <= set(x34.default_poll)


@pytest.mark.parametrize(
    ("keys", "raw", "alarms"),
    [
        ('type="bool", alarm="Door open"', 1, ("Door open",)),
        ('type="bool", alarm={false="No flow"}', 0, ("No flow",)),
        ('bits=["hot", "wet"], alarm=true', 2, ("wet",)),
        ('enum=["ok", "warm", "trip"], alarm=["trip"]', 1, ()),
        ('enum=["ok", "warm", "trip"], alarm=["trip"]', 2, ("trip",)),
        ('alarm="Fault", meanings={7="overcurrent"}', 7, ("Fault: overcurrent",)),
        ('alarm="Fault", faults={-1="unavailable"}', -1, ()),
    ],
)
def test_a_profile_says_what_is_an_alarm(profile_from, keys, raw, alarms):
    point = profile_from(f'point = [{{name="x", address=0, {keys}}}]').point("x")
    assert point.active_alarms(raw) == alarms


@pytest.mark.parametrize(
    ("family", "settings", "unit"),
    [
        ("km5", {"SEnS": 1, "unit": 1}, "°F"),
        ("km5", {"SEnS": 12, "unit": 0}, ""),  # 4 to 20 mA
        ("km5", {}, ""),
        ("k", {"HcFG": 0, "SEnS": 1, "unit": 0}, "°C"),
        ("k", {"HcFG": 2, "SEnS": 1, "unit": 0}, ""),
        ("x34", {"i.uP": 3}, "°F"),
        ("x34", {}, "°"),
    ],
)
def test_the_unit_follows_the_settings(family, settings, unit):
    profile = load_profile(family)
    for name in ("pv", "setpoint"):
        point = profile.point(name)
        assert profile.unit_of(point, settings) == unit
        assert set(settings) <= set(point.unit_by)


@pytest.mark.parametrize(
    ("family", "name", "raw", "meaning"),
    [
        ("x34", "i.1F", 13, "high pressure alarm"),
        ("x34", "i.1F", -1, "door open (reversed logic)"),
        ("km1e", "node", 5, "heat or cool to SP, both on output 1"),
        ("km5", "program1.time_unit", 1, "mm.ss"),
        ("k", "timer.function", 0, "unused"),
    ],
)
def test_a_code_shows_its_meaning_and_can_be_written_by_it(family, name, raw, meaning):
    point = load_profile(family).point(name)
    assert point.meaning(raw) == meaning and meaning in point.describe_range()
    assert point.encode(meaning) == (raw & 0xFFFF,)


@pytest.mark.parametrize(
    ("family", "name", "typed", "raw"),
    [
        ("x34", "SP", "\u221218.5", -185),
        ("x34", "SP", "\u201318.5", -185),
        ("x34", "o.01", "-t", 8),
        ("x34", "o.01", "\u2212t", 8),
        ("km5", "bAud", "19.2", 3),
        ("km5", "bAud", 38.4, 4),
    ],
)
def test_values_are_taken_as_manuals_and_displays_show_them(family, name, typed, raw):
    assert load_profile(family).point(name).encode(typed) == (raw & 0xFFFF,)


def test_a_rate_that_the_device_lacks_is_refused():
    with pytest.raises(InvalidValue, match=r"19200 \(3\)"):
        load_profile("km5").point("bAud").encode("4.8")


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("window = 1.5s", 'window = "1.5s"'),
        ("soak = 01:30", 'soak = "01:30"'),
        ("x = [{ soak = 1:30, a = 1 }]", 'soak = "1:30"'),
        ("offset = \u221218.5", "offset = -18.5"),
        ("scale = .5", "scale = 0.5"),
    ],
)
def test_a_value_that_is_not_toml_gets_its_cure(profile_from, line, cure):
    with pytest.raises(ConfigError) as caught:
        profile_from(line)
    assert str(caught.value).endswith(cure)
