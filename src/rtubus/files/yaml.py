"""Parsing YAML within limits, with the line of each table. PyYAML is in the `yaml` extra."""

from dataclasses import dataclass
from typing import Any

from rtubus.errors import ConfigError
from rtubus.files.syntax import MAX_DEPTH

MAX_VALUES = 200_000
"""Keys and values in all, with each alias counted as what it stands for."""
_LONGEST_NUMBER = 100


class YamlTable(dict[Any, Any]):
    line = 0


@dataclass(frozen=True)
class Tagged:
    """A value that only the file's own program can resolve, such as `!secret name`."""

    text: str
    line: int

    def __str__(self) -> str:
        return self.text


def parse_yaml(text: str, path: str) -> Any:
    """Return lists, `YamlTable`s, plain values and `Tagged`, or raise `ConfigError`."""
    try:
        import yaml
    except ImportError:
        raise ConfigError(f"{path}: reading YAML needs `pip install 'rtubus[yaml]'`") from None

    class Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
        yaml_constructors = _constructors(yaml.SafeLoader.yaml_constructors)

    try:
        _check_size(yaml.parse(text, Loader), path)
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        reason = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if mark is None:
            raise ConfigError(f"{path}: not valid YAML ({reason[:200]})") from None
        line = "".join(text.split("\n")[mark.line :][:1])[:80]
        message = f"{path}:{mark.line + 1}: not valid YAML ({reason[:200]}) in {line!r}"
        hint = "; use plain spaces" * ("\t" in line or "\xa0" in line)
        raise ConfigError(message + hint) from None


def _check_size(events: Any, path: str) -> None:
    """Measure the document as it would be with its aliases unfolded, before anything is built."""
    anchors: dict[str, tuple[int, int]] = {}  # the values in each, and their depth
    opened: list[list[Any]] = []  # for each list or table: its anchor, its start, its depth
    count = 0
    for event in events:
        kind, depth = type(event).__name__, 0
        place = f"{path}:{event.start_mark.line + 1}"
        if kind in ("SequenceStartEvent", "MappingStartEvent"):
            opened.append([event.anchor, count, 1])
            count += 1
        elif kind in ("SequenceEndEvent", "MappingEndEvent"):
            anchor, start, depth = opened.pop()
            anchors[anchor] = count - start, depth
        elif kind == "ScalarEvent":
            # Long text counts for more, or aliases of it could fill the memory as it is used.
            anchors[event.anchor] = size, _ = 1 + len(event.value) // 100, 0
            count += size
        elif kind == "AliasEvent":
            if any(event.anchor == each[0] for each in opened):
                raise ConfigError(f"{place}: the alias *{event.anchor[:40]} lies within itself")
            size, depth = anchors.get(event.anchor, (1, 0))
            count += size
        if opened:
            opened[-1][2] = max(opened[-1][2], depth + 1)
        if len(opened) + depth > MAX_DEPTH:
            raise ConfigError(f"{place}: it is nested too deeply; the limit is {MAX_DEPTH}")
        if count > MAX_VALUES:
            raise ConfigError(
                f"{place}: too large, at over {MAX_VALUES} values with its aliases unfolded"
            )


def _constructors(safe: dict[Any, Any]) -> dict[Any, Any]:
    def tagged(loader: Any, node: Any) -> Tagged:
        value = node.value[:100] if isinstance(node.value, str) else ""
        return Tagged(f"{node.tag[:40]} {value}".strip(), node.start_mark.line + 1)

    def table(loader: Any, node: Any) -> YamlTable:
        found = YamlTable(loader.construct_mapping(node, deep=True))
        found.line = node.start_mark.line + 1
        return found

    def scalar(loader: Any, node: Any) -> Any:
        """A number or a truth value, or else the text as it stands."""
        text = loader.construct_scalar(node)
        try:
            return safe[node.tag](loader, node) if len(text) <= _LONGEST_NUMBER else text
        except (ValueError, LookupError):
            return text

    def sequence(loader: Any, node: Any) -> list[Any]:
        return list(loader.construct_sequence(node, deep=True))

    core = "tag:yaml.org,2002:"
    known = {core + name: scalar for name in ("null", "bool", "int", "float", "str")}
    known |= {core + "timestamp": safe[core + "str"], core + "map": table, core + "seq": sequence}
    return {**known, None: tagged}
