"""What a profile says of how its registers are read and written."""

import pytest

from rtubus.errors import ConfigError
from rtubus.profiles import Table, Unlock


def test_a_register_that_clears_is_not_read_unasked(profile_from):
    profile = profile_from(
        'reserved = [{addresses=[0, 9]}]\npoint = [{name="a", address=1},'
        '{name="count", address=2, type="uint32", clears_on_read=true}]'
    )
    assert profile.clearing(Table.HOLDING) == {2, 3}
    assert profile.readable(Table.HOLDING) == {0, 1, *range(4, 10)}
    assert profile.default_poll == ("a",)


def test_several_commands_share_an_address(profile_from):
    profile = profile_from(
        'template = [{name="order", access="w", command=true}]\npoint = [\n'
        '{name="start", address=5, like="order", enum={1="go"}},\n'
        '{name="wipe", address=5, like="order", enum={0xA5="all"}, dangerous=true}]'
    )
    assert [profile.point(name).encode(True) for name in ("start", "wipe")] == [(1,), (0xA5,)]
    assert profile.at(Table.HOLDING, 5).name == "wipe"


def test_points_and_their_bits_know_how_they_are_written(profile_from):
    profile = profile_from(
        "write_blocks = [[10, 12]]\nreserved = [{addresses=[11, 11]}]\npoint = [\n"
        '{name="a", address=0, access="rw", write_function=16, bits=["on"],'
        " unlock={address=99, value=0xA5}},\n"
        '{name="b", address=10, access="rw"}, {name="c", address=12, access="rw"}]'
    )
    for name in ("a", "a.on"):
        point = profile.point(name)
        assert (point.write_function, point.unlock) == (16, Unlock(99, (0xA5,), 6))
    assert profile.point("b").block == profile.point("c").block == range(10, 13)


@pytest.mark.parametrize(
    ("head", "first", "second", "message"),
    [
        ("", "address=0, field=[0, 8]", "address=0, field=[8, 15]", "already belongs to a"),
        ("", "address=0", 'address=1, type="int16", field=[8, 16]', "has no bit 16"),
        ("", "address=0", 'address=1, field=3, access="w"', "safe to read first"),
        ("", "address=0", "address=1, field=[0, 3], range=[0, 16]", "field of 4 bits"),
        ("", "address=0", 'address=1, type="float32", sign="magnitude"', "cannot have `sign`"),
        ("", "address=0", 'address=1, faults={0x10000="error"}', "more than its 16 bits"),
        ("", "address=0", 'address=1, type="float16", faults={1e9="error"}', "too large"),
        ("", "address=0, clears_on_read=true", 'address=1, exponent="a"', "nothing can depend"),
        ("", 'address=0, type="float16"', 'address=1, exponent="a"', "an integer"),
        ("", "address=0, field=0", "address=0, field=1, clears_on_read=true", "as a whole"),
        ("", "address=0", "address=1, clears_on_read=true, stored=true", "would empty it"),
        ("", "address=0", 'address=1, access="rw", type="int32", write_function=6', "several"),
        ("functions=[3, 6]", "address=0", 'address=1, access="w", write_function=16', "lacks"),
        ("write_blocks=[[0, 1]]", "address=0", 'address=1, type="int32", access="rw"', "the edge"),
        ("write_blocks=[[0, 2]]", "address=0", 'address=2, access="rw"', "1 is in no point"),
        ("write_blocks=[[0, 1], [1, 2]]", "address=0", "address=1", "overlaps another"),
        ("min_read=2", 'address=0, type="int32"', "address=5", "b: min_read needs 2"),
        ("min_read=3\nmax_read=2", "address=0", "address=1", "more than max_read"),
        ("", "address=0", 'address=1, bits=["hot"], alarm=["hto"]', "no bit or choice 'hto'"),
    ],
)
def test_keys_that_cannot_work_together_are_refused(profile_from, head, first, second, message):
    with pytest.raises(ConfigError, match=message):
        profile_from(f'{head}\npoint = [{{name="a", {first}}}, {{name="b", {second}}}]')
