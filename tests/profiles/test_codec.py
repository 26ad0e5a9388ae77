import struct
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtubus.errors import InvalidValue
from rtubus.profiles import BUILT_IN, Quality, load_profile


def point(name):
    family, _, name = name.partition(" ")
    return load_profile(family).point(name)


def distinct_codings():
    """One writable point and scale for each different way in which the families code a value."""
    found = {}
    for family in BUILT_IN:
        for each in load_profile(family).points.values():
            for scale, coding in (each.codings or {None: each.coding}).items():
                fields = [(f.shift, f.size, f.minimum, f.maximum) for f in each.packs]
                key = (coding.kind, coding.step, coding.enum, each.type, fields, each.specials)
                if each.writable:
                    found.setdefault(repr(key), []).append((each, scale))
    return [pytest.param(users, id=f"{users[0][0].name}-{users[0][1]}") for users in found.values()]


def assert_round_trip(each, scale, raw, as_text=False):
    context = {} if scale is None else {each.selector: scale}
    words = each.to_words(raw)
    value, quality, read = each.decode([raw << (each.bit or 0) & 0xFFFF], 0, scale)
    assert (quality, read) == (Quality.GOOD, raw)
    assert each.encode(str(value) if as_text else value, context) == words, (each, value)
    return value


@pytest.mark.parametrize("users", distinct_codings())
def test_every_legal_value_of_every_coding_round_trips(users):
    tried = set()
    for each, scale in users:
        context = {} if scale is None else {each.selector: scale}
        low, high = each.limits(context)
        for raw in {*range(low, high + 1), *each.specials} - tried:
            if each.is_legal(raw, context):
                assert_round_trip(each, scale, raw)
                tried.add(raw)
    assert tried


@pytest.mark.parametrize("family", BUILT_IN)
def test_every_writable_point_takes_its_ends_as_text_and_nothing_beyond(family):
    for each in load_profile(family).points.values():
        for scale in each.codings or [None] if each.writable else []:
            context = {} if scale is None else {each.selector: scale}
            low, high = each.limits(context)
            assert not any(
                each.is_legal(r, context) for r in {low - 1, high + 1} - {*each.specials}
            )
            for raw in [] if each.packs else [low, high, *each.specials]:
                each.check(assert_round_trip(each, scale, raw, as_text=True))


@pytest.mark.parametrize(
    ("name", "word", "scale", "value", "quality"),
    [
        ("km5 pv", 1805, 1, 180.5, "good"),
        ("km5 pv", 1805, 0, 1805, "good"),
        ("km5 pv", 3, 1, 0.3, "good"),
        ("km5 pv", 0xFFFF, 3, -0.001, "good"),
        ("km5 pv", 1805, 4, None, "error"),
        ("km5 pv", 1805, -1, None, "error"),
        ("km5 pv", 1805, None, None, "error"),
        ("km5 pv", 0xD8F0, 1, None, "underrange"),
        ("km5 pv", 10000, 1, None, "overrange"),
        ("km5 pv", 10001, 1, None, "overflow"),
        ("km5 pv", 10003, None, None, "unavailable"),
        ("km5 power", 10000, None, 100.0, "good"),
        ("km5 SP.u", 10000, None, "inf", "good"),
        ("km5 P1.S1", 0xE0C0, 1, "end", "good"),
        ("km5 P1.t1", 130, None, "01:30", "good"),
        ("km5 P1.t1", 175, None, None, "error"),
        ("km5 P1.t1", 0xFF9C, None, None, "error"),
        ("km5 alarms", 0x8201, None, 0x8201, "good"),
        ("km5 alarms.LBA", 0x8201, None, True, "good"),
        ("km5 alarms.AL2", 0x8201, None, False, "good"),
        ("km5 out1", 2, None, None, "error"),
        ("km5 unit", 1, None, "F", "good"),
        ("km5 unit", 7, None, 7, "good"),
        ("k tr.t1", 175, 2, 17.5, "good"),
        ("k tr.t1", 130, 1, "01:30", "good"),
        ("k SEnS", 1, 2, "4.20", "good"),
        ("k SEnS", 1, 0, "crAL", "good"),
        ("x34 A.H1", 0xFC18, None, "off", "good"),
        ("x34 haccp3.type", 10003, None, None, "unavailable"),
    ],
)
def test_decoding(name, word, scale, value, quality):
    got = point(name).decode([0, 0, word], 2, scale)
    assert got[:2] == (value, quality)
    assert type(got[0]) is type(value)


@pytest.mark.parametrize(
    ("name", "value", "context", "raw"),
    [
        ("km5 SP", 5.1, {"dP": 1}, 51),
        ("km5 SP", 1.005, {"dP": 2}, 101),
        ("km5 SP", 2.5, {"dP": 0}, 3),
        ("km5 SP", -2.5, {"dP": 0}, -3),
        ("km5 SP", " 180.5 ", {"dP": 1}, 1805),
        ("km5 SP", Decimal("0.25"), {"dP": 1}, 3),
        ("km5 SP", Fraction(1, 3), {"dP": 3}, 333),
        ("km5 SP", 400, {"dP": 1, "SPLL": 0, "SPHL": 4000}, 4000),
        ("km5 P1.S1", "End", {"dP": 1, "SPLL": 0, "SPHL": 4000}, -8000),
        ("km5 ti", timedelta(minutes=2), {}, 120),
        ("km5 od", "1:30", {}, 130),
        ("km5 od", 1.3, {}, 130),
        ("km5 od", timedelta(minutes=90), {}, 130),
        ("km5 P1.t1", timedelta(minutes=90), {"P1.u": 1}, 9000),
        ("km5 P1.t1", "0.29", {}, 29),
        ("km5 SEnS", "cral", {}, 1),
        ("km5 SEnS", "Ptc", {}, 7),
        ("km5 SEnS", 4.20, {}, 12),
        ("km5 SEnS", "1.5", {}, 14),
        ("km5 SEnS", "15", {}, 15),
        ("km5 bAud", 19200, {}, 3),
        ("km5 P1.E1", "10.00", {}, 1000),
        ("km5 tune", True, {}, 1),
        ("km5 load_defaults", "factory", {}, -481),
        ("km5 o1AL", "0x1F", {}, 31),
        ("km5 o1AL", "al1 + LBA", {}, 9),
        ("km5 o1AL", ["AL2"], {}, 2),
        ("km5 o1AL.LBA", "true", {}, 1),
        ("km5 out1", "OFF", {}, 0),
        ("k tr.t1", timedelta(seconds=17.5), {"tr.u": 2}, 175),
        ("k diSP", 9, {}, 9),
        ("x34 d.di", "oF", {}, 0),
        ("x34 d.dL", "off", {}, 0),
        ("x34 c.01", 6 | 30 << 5 | 8 << 11, {}, 0x43C6),
    ],
)
def test_encoding(name, value, context, raw):
    assert point(name).encode(value, context) == (raw & 0xFFFF,)


@pytest.mark.parametrize(
    ("name", "value", "context", "message"),
    [
        ("km5 pv", 1, {"dP": 1}, "pv is read-only"),
        ("km5 SP", 400.1, {"dP": 1, "SPLL": -50, "SPHL": 4000}, r"-5.0 \(SPLL\) to 400.0 \(SPHL\)"),
        ("km5 SP", 20, {}, "dP, which is not known"),
        ("km5 SP", 20, {"dP": 7}, "dP, which reads 7"),
        ("km5 SP", float("nan"), {"dP": 1}, "finite"),
        ("km5 SP", True, {"dP": 1}, "a number is needed"),
        ("km5 SP", None, {"dP": 1}, "number"),
        ("km5 SP", "180,5", {"dP": 1}, "no comma"),
        ("km5 SP", "1e999999999", {"dP": 1}, "finite"),
        pytest.param("km5 SP", 10**5000, {"dP": 1}, "out of range", id="huge"),
        ("km5 AH.P", 10.9, {"dP": 1, "AL.P": 100}, r"11.0 \(AL.P\+10\)"),
        ("km5 P1.S1", -800, {"dP": 1}, "take it for 'end'"),
        ("km5 SP.u", 99.996, {}, "take it for 'inf'"),
        ("km5 SP.u", float("inf"), {}, "finite"),
        ("km5 ti", 0.4, {}, "take it for 'off'"),
        ("x34 A.L1", -100, {}, "take it for 'off'"),
        ("x34 A.r1", "00:00", {}, "take it for 'off'"),
        ("km5 od", 1.75, {}, "not a time"),
        ("km5 od", "1:75", {}, "not a time"),
        ("km5 od", 1.305, {}, "not a time"),
        ("km5 od", timedelta(minutes=-90), {}, "out of range"),
        ("km5 P1.t1", timedelta(minutes=5), {}, "unit of time"),
        ("km5 AL1t", "HiAbs", {}, "did you mean 'HiAb'"),
        ("km5 AL1t", 10, {}, r"nonE \(0\), LoAb \(1\)"),
        ("km5 AL1t", 1.5, {}, "whole"),
        ("km5 P1.E1", 10.0, {}, "could mean '00.10' or '10.00'"),
        ("km5 P1.E1", 2, {}, "out of range"),
        ("km5 Pr.St", "cont", {}, "out of range"),
        ("km5 o1AL", 64, {}, "0 to 63"),
        ("km5 o1AL", "AL1+AL9", {}, "no bit 'AL9'"),
        ("km5 out1", 2, {}, "true or false"),
        ("k SEnS", "Pt1", {"HcFG": 1}, "no such choice"),
        ("x34 d.dt", False, {}, "a name or a code"),
        ("x34 c.01", 24, {}, "event1.hour 0 to 23"),
    ],
)
def test_refusals_name_the_cause(name, value, context, message):
    with pytest.raises(InvalidValue, match=message):
        point(name).encode(value, context)


@pytest.mark.parametrize(
    ("name", "value"),
    [("km5 SP", 10000), ("km5 SP", "hot"), ("km5 pv", 1), ("k SEnS", "K"), ("x34 SP", 1000)],
)
def test_check_refuses_what_no_setting_would_allow(name, value):
    with pytest.raises(InvalidValue):
        point(name).check(value)


def test_check_passes_what_only_some_settings_allow():
    for name, value, context in [
        ("km5 SP", 9999, {"dP": 1}),
        ("km5 Pb", 0.001, {"dP": 1}),
        ("k tr.t1", 1.75, {"tr.u": 0}),
    ]:
        point(name).check(value)
        with pytest.raises(InvalidValue):
            point(name).encode(value, context)


ANYTHING = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.decimals(),
    st.timedeltas(),
    st.binary(),
    st.text(),
    st.text("0123456789.:-+ex, "),
    st.lists(st.text()),
)


@settings(deadline=None)
@given(ANYTHING)
def test_any_input_gives_a_legal_raw_value_or_invalid_value(value):
    context = {"dP": 1, "SPLL": -100, "SPHL": 4000, "P1.u": 0}
    for name in ("SP", "ti", "P1.t1", "P1.E1", "SEnS", "o1AL", "out1"):
        each = point(f"km5 {name}")
        try:
            words = each.encode(value, context)
        except InvalidValue:
            continue
        assert each.is_legal(each.to_raw(words), context)


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        ('type="uint16"', 65535, "FFFF"),
        ('byte_order="little"', -2, "FEFF"),
        ('type="int32"', -2, "FFFF FFFE"),
        ('type="uint32", word_order="little"', 0x11223344, "3344 1122"),
        ('type="uint32", byte_order="little"', 0x11223344, "2211 4433"),
        ('type="uint64"', 2**64 - 1, "FFFF FFFF FFFF FFFF"),
        ('type="int64", word_order="little"', -(2**63) + 1, "0001 0000 0000 8000"),
        ("scale=0.25, offset=-40", -39.25, "0003"),
        ("scale=10", 250, "0019"),
        ('type="float32"', 230.1, "4366 199A"),
        ('type="float32", range=[0.1, 0.7]', 0.7, "3F33 3333"),
        ('type="float32", scale=0.1', 0.3, "4040 0000"),
        ('type="float64", word_order="little"', 1.5, "0000 0000 0000 3FF8"),
        ('type="text", registers=3', "A°C", "41B0 4300 0000"),
        ('type="text", registers=2, byte_order="little"', "ABC", "4241 0043"),
        ('type="text", registers=3, characters=1', "KM", "004B 004D 0000"),
        ('table="coil"', True, "0001"),
    ],
)
def test_layouts(profile_from, keys, value, words):
    each = profile_from(f'point = [{{name="x", address=0, access="rw", {keys}}}]').point("x")
    words = tuple(int(word, 16) for word in words.split())
    assert each.encode(value) == each.encode(str(value)) == words
    assert each.decode((7, *words), 1)[:2] == (value, Quality.GOOD)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ('type="uint32"', -1),
        ('type="int64"', 2**63),
        ('type="float32"', 1e39),
        ('type="float64"', "1e400"),
        ('type="float32", range=[0, 1]', 1.01),
        ('type="text", registers=1', "ABC"),
        ('type="text", registers=1', "€"),
        ('type="text", registers=1', 1),
        ('faults={9="error"}', 9),
    ],
)
def test_values_that_do_not_fit_a_layout_are_refused(profile_from, keys, value):
    each = profile_from(f'point = [{{name="x", address=0, access="rw", {keys}}}]').point("x")
    with pytest.raises(InvalidValue, match="x cannot be"):
        each.encode(value)


def test_every_float32_survives_a_round_trip_or_is_an_error(profile_from):
    each = profile_from('point = [{name="x", address=0, access="rw", type="float32"}]').point("x")

    @settings(deadline=None)
    @given(st.floats(width=32))
    def round_trip(number):
        words = struct.unpack(">2H", struct.pack(">f", number))
        value, quality, _ = each.decode(words)
        if number - number == 0:
            assert struct.unpack(">f", struct.pack(">2H", *each.encode(value))) == (number,)
        else:
            assert (value, quality) == (None, Quality.ERROR)

    round_trip()


def test_text_ends_at_a_nul_and_control_characters_are_an_error(profile_from):
    each = profile_from('point = [{name="x", address=0, type="text", registers=2}]').point("x")
    assert each.decode([0x4100, 0x5A5A])[0] == "A"
    assert each.decode([0x411B, 0])[:2] == (None, Quality.ERROR)
