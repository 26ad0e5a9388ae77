"""Unfolding a profile file's includes, templates, repeats, aliases and mirrors into plain rows."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from rtubus.errors import ConfigError
from rtubus.files.document import Document, read_document
from rtubus.files.lines import KeyPath
from rtubus.files.models import FileModel
from rtubus.profiles.schema import Access, Alias, Group, Part, PointEntry, ProfileFile, Template
from rtubus.profiles.values import Table
from rtubus.spelling import loose, suggest

_MAX_ROWS = 20_000
_PLACEHOLDER = re.compile(r"\{(\w+)(?::0(\d))?\}")
_WORDED = ("name", "description", "decimals", "selector", "at_least", "at_most")


@dataclass(eq=False)
class Row:
    """One point with its templates applied, and the place in a file that it came from."""

    entry: PointEntry
    document: Document
    places: list[tuple[int, Access]] = field(default_factory=list)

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
            for row in (row for row in self.rows if row.entry.table is Table.HOLDING):
                row.places += [
                    (a - first + mirror.at, x) for a, x in row.places if first <= a <= last
                ]

    def find(self, name: str, document: Document, where: KeyPath) -> Row | None:
        """Return the row that `name` refers to, or note at `where` that there is none."""
        if name in self._named:
            return self._named[name]
        alike = {row for known, row in self._named.items() if loose(known) == loose(name)}
        if len(alike) == 1:
            return alike.pop()
        if self._complete:
            document.problem(where, f"there is no point {name!r}{suggest(name, self._named)}")
        return None

    def _part(self, group: Group, where: KeyPath) -> tuple[Document, Part]:
        own = self.documents[0]
        if group.include is not None:
            try:
                document = read_document(own.path.parent / group.include, "file to include")
                part = document.validate(Part)
            except ConfigError as error:
                for problem in error.problems:
                    own.problem(where, problem)
            else:
                self.documents.append(document)
                return document, part
        return own, Part()

    def _unfold(self, group: Group, source: Document, part: Part) -> None:
        own = self.documents[0]
        points = [(source, e) for e in part.point] + [(own, e) for e in group.point]
        aliases = [(source, a) for a in part.alias] + [(own, a) for a in group.alias]
        copies = math.prod(repeat.count for repeat in group.repeat)
        if len(self.rows) + copies * max(1, len(points) + len(aliases)) > _MAX_ROWS:
            own.problem(group.where, f"a profile can have {_MAX_ROWS} points at most")
            self._complete = False
            return
        names = [entry.name for _, entry in points] + [alias.of for _, alias in aliases]
        for name in group.omit:
            if name not in names and self._complete:
                own.problem((*group.where, "omit"), f"no {name!r} is here{suggest(name, names)}")
        shared = self._inherited(own, group)
        merged = [
            (document, entry, shared | self._inherited(document, entry) | _given(entry))
            for document, entry in points
            if entry.name not in group.omit
        ]
        for base, words in _copies(group):
            for document, entry, keys in merged:
                self._add(Row(_worded(entry, keys, words), document), base)
            self._aliases += [
                (document, alias, _fill(alias.of, words), base)
                for document, alias in aliases
                if alias.of not in group.omit
            ]
            for gap in part.reserved:
                first, last = gap.addresses
                span = range(base + first, min(base + last + 1, 0x10000))
                self.reserved.setdefault(gap.table, set()).update(span)

    def _inherited(self, document: Document, user: Group | PointEntry) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for name in user.like:
            if name in self._templates:
                keys |= _given(self._templates[name])
            elif self._complete:
                hint = suggest(name, self._templates)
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


def _given(entry: FileModel) -> dict[str, Any]:
    return {key: getattr(entry, key) for key in entry.model_fields_set}


def _copies(group: Group) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the base address and the placeholders' words for each copy of a group."""
    for counts in itertools.product(*(range(repeat.count) for repeat in group.repeat)):
        pairs = list(zip(group.repeat, counts, strict=True))
        indexes = {repeat.index: str(repeat.first + n) for repeat, n in pairs}
        words = {key: _fill(word, indexes) for key, word in group.words.items()}
        yield group.base + sum(repeat.step * n for repeat, n in pairs), indexes | words


def _fill(text: str, words: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(
        lambda m: words[m[1]].zfill(int(m[2] or 0)) if m[1] in words else m[0], text
    )


def _worded(entry: PointEntry, keys: Mapping[str, Any], words: Mapping[str, str]) -> PointEntry:
    filled = {key: _fill(keys[key], words) for key in _WORDED if isinstance(keys.get(key), str)}
    lists = {
        "other_names": [_fill(name, words) for name in keys.get("other_names", ())],
        "packs": [
            part.model_copy(update={"point": _fill(part.point, words)})
            for part in keys.get("packs", ())
        ],
    }
    return entry.model_copy(update={**keys, **filled, **lists})
