"""Unfolding a profile file's includes, templates, repeats, aliases and mirrors into plain rows."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NoReturn

from rtubus.errors import ConfigError
from rtubus.files import Document, KeyPath, read_document
from rtubus.files.text import MAX_BYTES
from rtubus.profiles.schema import Access, Alias, Group, Part, PointEntry, ProfileFile, Template
from rtubus.profiles.values import Table
from rtubus.spelling import loose, suggest

MAX_POINTS = 20_000
MAX_ITEMS = 300_000
"""Addresses, names and codes in all, once everything is unfolded."""
MAX_INCLUDES = 100
_MAX_HINTS = 10
"""Each "did you mean" looks through every name."""
_PLACEHOLDER = re.compile(r"\{(\w+)(?::0(\d))?\}")
_WORDED = {"name", "other_names", "description", "alarm"}
_WORDED |= {"decimals", "selector", "exponent", "unit_by", "at_least", "at_most", "packs"}


class Mistake(Exception):
    """A row's keys do not agree. The arguments are the key to blame and the reason."""


class Row:
    """One point with its templates applied, and the place in a file that it came from."""

    def __init__(self, entry: PointEntry, document: Document) -> None:
        self.entry = entry
        self.document = document
        self.places: list[tuple[int, Access]] = []

    def problem(self, key: str, message: str) -> None:
        self.document.problem((*self.entry.where, key), f"{self.entry.name}: {message}")


class Expansion:
    """The rows of a profile. Mistakes are noted in `documents`, the profile's own coming first."""

    def __init__(self, document: Document, file: ProfileFile) -> None:
        self.documents = [document]
        self.rows: list[Row] = []
        self.reserved: dict[Table, set[int]] = {}
        self._templates: dict[str, Template] = {}
        self._named: dict[str, Row] = {}
        self._aliases: list[tuple[Document, Alias, str, int]] = []
        self._included: dict[str, tuple[Document, Part]] = {}
        self._alike: dict[str, set[Row]] = {}
        self._items = self._points = self._hints = 0

        groups = [(Group(include=name), ("include",)) for name in file.include]
        parts = [
            (group, *self._part(group, where))
            for group, where in groups + [(g, (*g.where, "include")) for g in file.group]
        ]
        parts.insert(len(groups), (Group(), document, file))
        # The profile's own templates replace any of the same name in the files it includes.
        for part in (*(part for _, _, part in parts), file):
            self._templates |= {template.name: template for template in part.template}
        # A name may be missing only because its entry was left out for another mistake.
        self._complete = not any(each.problems for each in self.documents)
        for group, source, part in parts:
            self._unfold(group, source, part)
        self._add_aliases()
        for mirror in file.mirror:
            first, last = mirror.addresses
            for row in self.rows:
                self._count(mirror.where, items=len(row.places))
                if row.entry.table is Table.HOLDING:
                    row.places += [
                        (a - first + mirror.at, x) for a, x in row.places if first <= a <= last
                    ]

    def find(self, name: str, document: Document, where: KeyPath) -> Row | None:
        """Return the row that `name` refers to, or note at `where` that there is none."""
        if name in self._named:
            return self._named[name]
        if not self._alike:
            for known, row in self._named.items():
                self._alike.setdefault(loose(known), set()).add(row)
        if len(alike := self._alike.get(loose(name), ())) == 1:
            return next(iter(alike))
        if self._complete:
            document.problem(where, f"there is no point {name!r}{self._hint(name, self._named)}")
        return None

    def _hint(self, name: str, names: Iterable[str]) -> str:
        self._hints += 1
        return suggest(name, names) if self._hints <= _MAX_HINTS else ""

    def _count(self, where: KeyPath, points: int = 0, items: int = 0) -> None:
        """Stop a short file from unfolding into one that would take minutes to build."""
        self._points += points
        self._items += items
        if self._points > MAX_POINTS:
            self._give_up(where, f"a profile can have {MAX_POINTS} points at most")
        if self._items > MAX_ITEMS:
            self._give_up(where, f"it unfolds to more than {MAX_ITEMS} addresses, names and codes")

    def _give_up(self, where: KeyPath, reason: str) -> NoReturn:
        self.documents[0].problem(where, reason)
        raise ConfigError([problem for each in self.documents for problem in each.problems])

    def _part(self, group: Group, where: KeyPath) -> tuple[Document, Part]:
        own, name = self.documents[0], group.include
        if name is None:
            return own, Part()
        if name not in self._included:
            size = sum(len(document.text) for document in self.documents[1:])
            if len(self._included) == MAX_INCLUDES or size > MAX_BYTES:
                self._give_up(where, f"it can include {MAX_INCLUDES} files, or 1 MB, at most")
            self._included[name] = own, Part()
            try:
                document = read_document(own.path.parent / name, "file to include")
                self._included[name] = document, document.validate(Part)
                self.documents.append(document)
            except ConfigError as error:
                for problem in error.problems:
                    own.problem(where, problem)
        self._count(where, items=len(self._included[name][1].template))
        return self._included[name]

    def _unfold(self, group: Group, source: Document, part: Part) -> None:
        own = self.documents[0]
        points = [(source, e) for e in part.point] + [(own, e) for e in group.point]
        aliases = [(source, a) for a in part.alias] + [(own, a) for a in group.alias]
        copies = math.prod(repeat.count for repeat in group.repeat)
        self._count(
            group.where, points=copies * max(len(points) + len(aliases), bool(group.repeat))
        )
        names = dict.fromkeys([e.name for _, e in points] + [alias.of for _, alias in aliases])
        omit = dict.fromkeys(group.omit)
        for name in omit:
            if name not in names and self._complete:
                hint = self._hint(name, names)
                own.problem((*group.where, "omit"), f"no {name!r} is here{hint}")
        shared = self._inherited(own, group)
        merged = [
            (document, entry, shared | self._inherited(document, entry) | entry.given)
            for document, entry in points
            if entry.name not in omit
        ]
        size = sum(_size(keys) for _, _, keys in merged) + len(group.words) + len(group.repeat)
        size += sum(len(alias.address) for _, alias in aliases)
        size += sum(1 + (gap.addresses[1] - gap.addresses[0]) // 16 for gap in part.reserved)
        self._count(group.where, items=copies * size)
        for base, words in _copies(group):
            for document, entry, keys in merged:
                self._add(Row(_worded(entry, keys, words), document), base)
            self._aliases += [
                (document, alias, _fill(alias.of, words), base)
                for document, alias in aliases
                if alias.of not in omit
            ]
            for gap in part.reserved:
                first, last = gap.addresses
                span = range(base + first, min(base + last + 1, 0x10000))
                self.reserved.setdefault(gap.table, set()).update(span)

    def _inherited(self, document: Document, user: Group | PointEntry) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for name in user.like:
            if name in self._templates:
                keys |= self._templates[name].given
            elif self._complete:
                hint = self._hint(name, self._templates)
                document.problem((*user.where, "like"), f"there is no template {name!r}{hint}")
        return keys

    def _add(self, row: Row, base: int) -> None:
        row.places += [(base + address, row.entry.access) for address in row.entry.address]
        for name in (row.entry.name, *row.entry.other_names):
            if unfilled := _PLACEHOLDER.search(name):
                row.problem("name", f"no repeat or word of its group defines {unfilled[0]}")
            elif (earlier := self._named.setdefault(name, row)) is not row:
                place = earlier.document.locate(earlier.entry.where)
                hint = "; put the index in it" if earlier.entry.where == row.entry.where else ""
                row.problem("name", f"the name {name!r} is already used at {place}{hint}")
                return
        self.rows.append(row)

    def _add_aliases(self) -> None:
        for document, alias, name, base in self._aliases:
            if row := self.find(name, document, (*alias.where, "of")):
                row.places += [(base + address, alias.access) for address in alias.address]
        for row in self.rows:
            # Of several addresses, the lowest is the one that is written.
            row.places.sort()


def _size(keys: Mapping[str, Any]) -> int:
    """The addresses, names and codes among a table's keys. Each named bit becomes a point."""
    size = sum([len(value) for value in keys.values() if type(value) in (list, dict)])
    if "cases" in keys:
        size += sum(_size(case.given) for case in keys["cases"])
    if "bits" in keys:
        size += len(keys["bits"]) * (4 + len(keys.get("other_names", ())))
    return size


def _copies(group: Group) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the base address and the placeholders' words for each copy of a group."""
    for counts in itertools.product(*(range(repeat.count) for repeat in group.repeat)):
        pairs = list(zip(group.repeat, counts, strict=True))
        indexes = {repeat.index: str(repeat.first + n) for repeat, n in pairs}
        words = {key: _fill(word, indexes) for key, word in group.words.items()}
        yield group.base + sum(repeat.step * n for repeat, n in pairs), indexes | words


def _fill(text: str, words: Mapping[str, str]) -> str:
    if "{" not in text:
        return text
    return _PLACEHOLDER.sub(
        lambda m: words[m[1]].zfill(int(m[2] or 0)) if m[1] in words else m[0], text
    )


def _worded(entry: PointEntry, keys: Mapping[str, Any], words: Mapping[str, str]) -> PointEntry:
    keys = dict(keys)
    for key in keys.keys() & _WORDED if words else ():
        value = keys[key]
        if key == "packs":
            keys[key] = [part.replace(point=_fill(part.point, words)) for part in value]
        elif isinstance(value, list):
            keys[key] = [_fill(name, words) for name in value]
        elif isinstance(value, str):
            keys[key] = _fill(value, words)
    return PointEntry(where=entry.where, **keys)
