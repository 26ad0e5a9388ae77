"""Whatever is done to a list, the result is a profile that loads, or a `ConfigError`."""

import re
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rtubus.errors import ConfigError
from rtubus.profiles import load_profile
from rtubus.profiles.importing import Options, import_list

PIECES = [
    *("", "0", "-1", "1.5", "1e99", "1e-99", "nan", "inf", ".nan", "65535", "9" * 30, "0x", "1/0"),
    *("true", "null", "[]", "{}", "[[1]]", '"a"', '"', "'", ",", ";", "\n", "\t", "{n}", "²", "٣"),
    *("custom", "string", "STRING", "BIT", "bool16", "text", "U64", "coil", "input", "w", "1-3"),
    *("Address", "Bit", "Size", "Offset", "Decimals", "Range", "Function", "Min", "!x y", "\x1b"),
]


@pytest.mark.parametrize(
    "name", ["meter.csv", "modpoll.csv", "telegraf.conf", "home_assistant.yaml"]
)
@settings(
    max_examples=60, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(PIECES)), min_size=1, max_size=4))
def test_a_damaged_list(sample, tmp_path, name, changes):
    parts = re.split(r'("[^"\n]*"|[\w.-]+)', sample(name))
    for place, piece in changes:
        parts[1 + 2 * (place % (len(parts) // 2))] = piece
    (tmp_path / name).write_text("".join(parts), encoding="utf-8")
    options = Options(addresses="reference" if name == "meter.csv" else None)
    draft = None
    with suppress(ConfigError):
        draft = import_list(str(tmp_path / name), options)
    if draft:
        (tmp_path / "out.toml").write_text(draft.text, encoding="utf-8")
        assert list(load_profile(tmp_path / "out.toml").points) == list(draft.profile.points)
