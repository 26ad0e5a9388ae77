"""A small file must not cost minutes or gigabytes. A failure here shows as the test's timeout."""

import pytest

from rtubus.errors import ConfigError
from rtubus.files import read_document
from rtubus.files.yaml import Tagged, parse_yaml
from rtubus.profiles import load_profile

LONG_KEY = "a" + ".a" * 100_000


def doubling(line):
    return "a0: &a0 {x: 1}\n" + "".join(line.format(n + 1, n) for n in range(18))


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(f"{LONG_KEY} = 1", id="key"),
        pytest.param(f"[{LONG_KEY}]", id="heading"),
        pytest.param(f"[[{LONG_KEY}]]", id="list heading"),
        pytest.param(f"x = {{ {LONG_KEY} = 1 }}", id="inline"),
        pytest.param('"a"' + " . 'a'" * 100_000 + " = 1", id="quoted"),
        pytest.param("a = " + "{a = " * 100_000, id="tables"),
        pytest.param("a = " + "[\n" * 100_000, id="lists"),
    ],
)
def test_deep_toml_is_refused_with_the_limit(tmp_path, text):
    (path := tmp_path / "deep.toml").write_text(text)
    with pytest.raises(ConfigError, match="nested too deeply; the limit is 20"):
        read_document(path, "file")


def test_checking_stops_when_a_file_is_all_mistakes(tmp_path):
    (path := tmp_path / "wrong.toml").write_text(f"point = [{'{},' * 5000}]")
    with pytest.raises(ConfigError, match=r"and at least 4800 more mistakes$"):
        load_profile(path)


def test_dots_in_text_and_comments_are_no_nesting(tmp_path):
    (path := tmp_path / "dots.toml").write_text(f'# {LONG_KEY}\nx = "{LONG_KEY}"')
    assert read_document(path, "file").data == {"x": LONG_KEY}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param(doubling("a{0}: &a{0} [*a{1}, *a{1}]\n"), "over 200000 values", id="aliases"),
        pytest.param(
            doubling("a{0}: &a{0} {{<<: [*a{1}, *a{1}]}}\n"), "too (large|deep)", id="merges"
        ),
        pytest.param(f"a: &a {'x' * 500_000}\nb: [{'*a,' * 99}]", "too large", id="long text"),
        pytest.param("a: &a [*a]", "within itself", id="circle"),
        pytest.param("[" * 100_000, "nest", id="brackets"),
        pytest.param("- " * 100_000, "the limit is 20", id="dashes"),
        pytest.param(
            f"a: &a {'[' * 15}{']' * 15}\nb: {'[' * 15}*a{']' * 15}", "deep", id="deep alias"
        ),
        pytest.param("a: 1\n b: 2", "x.yaml:2: not valid YAML", id="syntax"),
        pytest.param("a:\n\t- b", "use plain spaces", id="tab"),
        pytest.param("a: *nowhere", "not valid YAML", id="no anchor"),
    ],
)
def test_yaml_past_a_limit_is_refused(text, message):
    with pytest.raises(ConfigError, match=message):
        parse_yaml(text, "x.yaml")


def test_yaml_builds_nothing_but_plain_values():
    huge = ":".join(["1"] * 100_000)
    found = parse_yaml(
        f"a: !!python/name:os.getcwd\nb: 2020-13-45\nc: {huge}\nd: !!int x", "x.yaml"
    )
    assert isinstance(found.pop("a"), Tagged)
    assert found == {"b": "2020-13-45", "c": huge, "d": "x"}
