"""The codings of meters and drives. Expected words are worked out here, apart from the product."""

import math
import struct
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtubus.errors import InvalidValue
from rtubus.files import Document
from rtubus.files.syntax import parse_toml
from rtubus.profiles import Quality
from rtubus.profiles.building import Builder
from rtubus.profiles.expansion import Expansion
from rtubus.profiles.schema import ProfileFile

ORDERS = st.tuples(st.sampled_from(["big", "little"]), st.sampled_from(["big", "little"]))
examples = settings(max_examples=60, deadline=None)


def point(keys, order=("big", "big")):
    """A writable point `x`, in a profile that also has the exponent `sf`."""
    own = f'name="x", address=0, access="rw", word_order="{order[0]}", byte_order="{order[1]}"'
    text = f'point = [{{{own}, {keys}}}, {{name="sf", address=9, faults={{0x8000="error"}}}}]'
    document = Document("x.toml", text, parse_toml(text, "x.toml"))
    file = document.validate(ProfileFile)
    profile = Builder(file, Expansion(document, file)).build("x")
    document.finish()
    return profile.point("x")


def hex_words(text):
    return tuple(int(word, 16) for word in text.split())


def on_the_wire(pattern, width, order):
    words = [pattern >> 16 * place & 0xFFFF for place in reversed(range(width))]
    if order[1] == "little":
        words = [word >> 8 | word << 8 & 0xFF00 for word in words]
    return tuple(words[:: -1 if order[0] == "little" else 1])


def spelled(number, family, size):
    """The bits of `number`: in two's complement, by sign and magnitude, or in BCD."""
    if family == "bcd":
        return sum(int(digit) << 4 * place for place, digit in enumerate(reversed(str(number))))
    if family == "magnitude":
        return abs(number) | (number < 0) << size - 1
    return number % 2**size


def numbers(family, size):
    half = 2 ** (size - 1)
    low, high = {
        "int": (-half, half - 1),
        "uint": (0, 2 * half - 1),
        "magnitude": (1 - half, half - 1),
        "bcd": (0, 10 ** (size // 4) - 1),
    }[family]
    return st.sampled_from([low, high]) | st.integers(low, high)


def type_keys(family, size):
    return (
        f'type="int{size}", sign="magnitude"' if family == "magnitude" else f'type="{family}{size}"'
    )


@pytest.mark.parametrize(
    ("keys", "words", "value"),
    [
        ('type="float16"', "C100", -2.5),
        ('type="float16"', "2E66", 0.1),
        ('type="bcd16"', "2359", 2359),
        ('type="bcd32", decimals=2', "0012 3456", 1234.56),
        ('type="bcd16", time="hh.mm"', "2359", "23:59"),
        ('type="bcd16", sign="magnitude"', "8125", -125),
        ('type="int48"', "FFFF FFFF FFFE", -2),
        ('type="uint48"', "0001 0000 0000", 2**32),
        ('sign="magnitude", decimals=1', "8019", -2.5),
        ("scale=-0.1", "0019", -2.5),
        ('scale="100/16384", range=[0, 100]', "4000", 100),
        ('type="float32", enum={1="star", 3="delta"}', "4040 0000", "delta"),
        ('type="float32", specials={0="off"}', "0000 0000", "off"),
    ],
)
def test_known_words(keys, words, value):
    each = point(keys)
    assert each.decode(hex_words(words))[:2] == (value, Quality.GOOD)
    assert each.encode(value) == each.encode(str(value)) == hex_words(words)


def test_two_fields_share_a_register():
    high, low = point("field=[8, 15]"), point('field=[0, 7], sign="magnitude"')
    assert (high.decode([0x1985])[0], low.decode([0x1985])[0]) == (25, -5)
    assert low.merge([0x1985], low.encode(7)) == (0x1907,)


@pytest.mark.parametrize(
    ("family", "sizes"),
    [(family, (16, 32, 48, 64)) for family in ("int", "uint", "magnitude")] + [("bcd", (16, 32))],
)
@examples
@given(st.data(), ORDERS)
def test_integers_round_trip_in_every_order(family, sizes, data, order):
    size = data.draw(st.sampled_from(sizes))
    number = data.draw(numbers(family, size))
    each = point(type_keys(family, size), order)
    words = on_the_wire(spelled(number, family, size), size // 16, order)
    assert each.encode(number) == words
    assert each.decode((7, *words), 1) == (number, Quality.GOOD, number)


@pytest.mark.parametrize("family", ["int", "uint", "magnitude", "bcd"])
@examples
@given(st.data(), ORDERS, st.sampled_from([16, 32]))
def test_a_field_round_trips_and_leaves_the_other_bits_alone(family, data, order, whole):
    size = 4 * data.draw(st.integers(1, 3)) if family == "bcd" else data.draw(st.integers(2, whole))
    first = data.draw(st.integers(0, whole - size))
    number, held = data.draw(numbers(family, size)), data.draw(st.integers(0, 2**whole - 1))
    each = point(f"{type_keys(family, whole)}, field=[{first}, {first + size - 1}]", order)
    expected = held & ~(2**size - 1 << first) | spelled(number, family, size) << first
    words = each.merge(on_the_wire(held, whole // 16, order), each.encode(number))
    assert words == on_the_wire(expected, whole // 16, order)
    assert each.decode(words)[0] == number
    with pytest.raises(InvalidValue):
        each.encode(2**size)


@pytest.mark.parametrize(("size", "code"), [(16, ">e"), (32, ">f"), (64, ">d")])
@examples
@given(st.data(), ORDERS)
def test_any_bits_of_a_float_round_trip_or_are_an_error(size, code, data, order):
    exact = data.draw(st.floats(width=size))
    words = on_the_wire(int.from_bytes(struct.pack(code, exact)), size // 16, order)
    each = point(f'type="float{size}"', order)
    value, quality, _ = each.decode(words)
    if math.isfinite(exact):
        assert struct.pack(code, value) == struct.pack(code, exact)
        assert each.encode(value) == words or exact == 0  # Minus zero is written as zero.
    else:
        assert (value, quality) == (None, Quality.ERROR)


@examples
@given(
    numbers("int", 16), st.sampled_from(["-0.1", "-3", "100/16384", "1/3"]), st.integers(-99, 99)
)
def test_any_scale_round_trips(raw, scale, offset):
    each = point(f'scale="{scale}", offset={offset}')
    value = each.decode([raw % 65536])[0]
    assert value == float(raw * Fraction(scale) + offset)
    assert each.encode(value) == (raw % 65536,)


@pytest.mark.parametrize("data_type", ["int16", "float32"])
@examples
@given(numbers("int", 16), st.integers(-10, 10))
def test_an_exponent_round_trips(data_type, raw, power):
    each = point(f'type="{data_type}", exponent="sf"')
    words = struct.unpack(">2H", struct.pack(">f", raw)) if each.width == 2 else (raw % 65536,)
    value = each.decode(words, 0, power)[0]
    assert value == float(f"{raw}e{power}")
    assert each.encode(value, {"sf": power}) == words


@pytest.mark.parametrize("data_type", ["int16", "float16"])
@pytest.mark.parametrize("power", [None, -0x8000, 300])
def test_without_a_usable_exponent_there_is_no_value(data_type, power):
    each = point(f'type="{data_type}", exponent="sf"')
    assert each.decode([65], 0, power)[:2] == (None, Quality.ERROR)


@pytest.mark.parametrize("scale", ['"100/16384"', "0.006103515625", "0.00610352", "0.0061035"])
def test_both_ends_of_a_range_can_be_written_though_the_scale_is_rounded(scale):
    each = point(f"scale={scale}, range=[0, 100]")
    assert (each.encode(0), each.encode(50), each.encode(100)) == ((0,), (8192,), (16384,))
    with pytest.raises(InvalidValue, match="out of range"):
        each.encode(100.01)


@examples
@given(st.floats(1, 20), st.sampled_from([0.3, -0.3, 7]))
def test_rounding_never_takes_a_value_out_of_its_range(value, scale):
    each = point(f"scale={scale}, range=[1, 20]")
    written = each.decode(each.encode(value))[0]
    assert 1 <= written <= 20 and abs(written - value) <= abs(scale)


def test_bounds_follow_the_values_under_a_negative_scale(profile_from):
    each = profile_from(
        'point = [{name="x", address=0, access="rw", scale=-1, at_most="top"},'
        '{name="top", address=1, scale=-1}]'
    ).point("x")
    assert each.encode(4, {"top": -5}) == (0xFFFC,)
    with pytest.raises(InvalidValue, match=r"to 5 \(top\)"):
        each.encode(6, {"top": -5})


@pytest.mark.parametrize(
    ("keys", "code", "words"),
    [
        ('type="float32"', "0xFF7FFFFF", "FF7F FFFF"),
        ('type="float32"', "4286578687", "FF7F FFFF"),
        ('type="float32"', "-3.4028235e38", "FF7F FFFF"),
        ('type="float32"', "-9999.0", "C61C 3C00"),
        ('type="float32", scale=10', '"-999.9"', "C479 F99A"),
        ('type="float32"', "nan", "FFC0 0001"),
        ('type="float32"', "0", "8000 0000"),
        ('type="float64"', "-9999", "C0C3 8780 0000 0000"),
        ('type="float16"', "0x7BFF", "7BFF"),
        ('type="int16"', "0x8000", "8000"),
        ('type="int16"', "32768", "8000"),
        ('type="int16"', "-32768", "8000"),
        ('type="int32"', "0x80000000", "8000 0000"),
        ('type="uint48"', "0xFFFFFFFFFFFF", "FFFF FFFF FFFF"),
        ('type="bcd16"', "0xFFFF", "FFFF"),
        ('type="bcd16"', "9999", "9999"),
        ('sign="magnitude"', "0x8000", "8000"),
        ("field=[8, 15]", "0xFF", "FF12"),
        ('type="bool"', "0xFFFF", "FFFF"),
        ('type="text", registers=2', "0xFFFF", "FFFF FFFF"),
        ('type="text", registers=2', '"N/A"', "4E2F 4120"),
    ],
)
def test_a_fault_is_a_bit_pattern_or_a_value_on_every_type(keys, code, words):
    words = hex_words(words)
    each = point(f'{keys}, faults={{{code}="unavailable"}}')
    assert each.decode(words)[:2] == (None, Quality.UNAVAILABLE)
    assert each.decode(each.fault_words(Quality.UNAVAILABLE))[1] == Quality.UNAVAILABLE
    assert each.decode([0x3131 if "text" in keys else 1] * len(words))[1] == Quality.GOOD


@examples
@given(ORDERS)
def test_a_fault_pattern_is_given_high_bits_first_in_any_order(order):
    each = point('type="float32", faults={0xFF7FFFFF="unavailable"}', order)
    assert each.decode(on_the_wire(0xFF7FFFFF, 2, order))[1] == Quality.UNAVAILABLE


def test_a_fault_cannot_be_written():
    with pytest.raises(InvalidValue, match="the code for unavailable"):
        point('type="float32", faults={-9999.0="unavailable"}').encode(-9999)


def test_the_bits_of_a_faulted_word_have_no_value(profile_from):
    keys = 'type="uint32", bits={17="hot"}, faults={0xFFFFFFFF="unavailable"}'
    bit = profile_from(f'point = [{{name="f", address=0, {keys}}}]').point("f.hot")
    assert bit.decode([0xFFFF, 0xFFFF])[:2] == (None, Quality.UNAVAILABLE)
    assert [bit.decode([word, 0xFFFF])[0] for word in (2, 1)] == [True, False]


def test_what_is_no_bcd_is_an_error_and_minus_zero_is_zero():
    assert point('type="bcd16"').decode([0x23A9])[:2] == (None, Quality.ERROR)
    assert point('sign="magnitude"').decode([0x8000])[:2] == (0, Quality.GOOD)


def test_an_enum_on_a_float_takes_only_its_codes():
    each = point('type="float32", enum={1="star", 3="delta"}')
    assert each.decode(hex_words("4020 0000"))[0] == 2.5
    with pytest.raises(InvalidValue, match=r"star \(1\), delta \(3\)"):
        each.encode(2)
