"""Results: every round's figures are kept, and shown as Markdown with medians and spread."""

import statistics
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Literal, NamedTuple

from benchmarks.ratios import Ratio, paired
from benchmarks.roster import PEERS, RELEASED
from benchmarks.trial import VIOLATIONS

CHECKS = ("failed", "wrong")


class Column(NamedTuple):
    """`style` formats a figure. Rows are compared in the columns that say what is `better`.

    `shown` is how the rounds make one figure. A median comes with the least and the most.
    """

    key: str
    heading: str
    style: str = ".1f"
    better: Literal["more", "less", ""] = ""
    shown: Literal["median", "mean", "sum"] = "median"


@dataclass
class Table:
    """`rows` maps each row's label to the figures of each round. `pairs` are rows to compare."""

    name: str
    title: str
    columns: list[Column]
    note: str = ""
    label: str = "Master"
    stolen: float = 0.0
    """The share of the cores' time that a virtual machine's host kept meanwhile."""
    rows: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    pairs: list[tuple[str, str]] = field(default_factory=list)

    def add(self, label: str, **figures: float) -> None:
        self.rows.setdefault(label, []).append(figures)

    def compare(self, ours: str, others: Iterable[str]) -> None:
        """Rows that were not measured are passed over."""
        self.pairs += [(ours, other) for other in others if {ours, other} <= self.rows.keys()]

    @property
    def has_wrong_value_from_rtubus(self) -> bool:
        others = (*PEERS, RELEASED)
        ours = (rounds for label, rounds in self.rows.items() if not label.startswith(others))
        return any(figures.get("wrong") for rounds in ours for figures in rounds)

    def ratio(self, ours: str, other: str, column: Column) -> Ratio | None:
        rounds = zip(self.rows[ours], self.rows[other], strict=True)
        key = column.key
        both = [(one[key], two[key]) for one, two in rounds if key in one and key in two]
        if not both or not column.better:
            return None
        return paired(*zip(*both, strict=True), more_is_better=column.better == "more")

    def as_json(self) -> dict[str, object]:
        ratios = [
            {"of": ours, "to": other, "key": column.key, **ratio._asdict()}
            for ours, other in self.pairs
            for column in self.columns
            if (ratio := self.ratio(ours, other, column))
        ]
        return asdict(self) | {"ratios": ratios}

    def markdown(self) -> str:
        stolen = f"The host kept {self.stolen:.1%} of the cores' time." if self.stolen else ""
        parts = [f"### {self.title}", self.note, self._figures(), self._ratios(), stolen]
        return "\n\n".join(filter(None, parts))

    def _figures(self) -> str:
        recorded = {key for rounds in self.rows.values() for each in rounds for key in each}
        groups = {"Early / unrested / collisions / excused": VIOLATIONS, "Failed / wrong": CHECKS}
        groups = {heading: keys for heading, keys in groups.items() if recorded >= set(keys)}
        lines = [[self.label, *(column.heading for column in self.columns), *groups]]
        for label, rounds in self.rows.items():
            counts = [
                " / ".join(str(sum(each.get(key, 0) for each in rounds)) for key in keys)
                for keys in groups.values()
            ]
            lines.append([label, *(_cell(column, rounds) for column in self.columns), *counts])
        return _grid(lines)

    def _ratios(self) -> str:
        columns = [column for column in self.columns if column.better]
        lines = [
            [" ÷ ".join(pair), *(str(self.ratio(*pair, column) or "-") for column in columns)]
            for pair in self.pairs
        ]
        return _grid([["Ratio", *(column.heading for column in columns)], *lines]) if lines else ""


def _grid(lines: list[list[str]]) -> str:
    rule = ["---", *["---:"] * (len(lines[0]) - 1)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [lines[0], rule, *lines[1:]])


def _cell(column: Column, rounds: list[dict[str, float]]) -> str:
    values = [each[column.key] for each in rounds if column.key in each]
    if not values:
        return "-"
    if column.shown == "sum":
        return format(sum(values), column.style)
    middle = statistics.fmean(values) if column.shown == "mean" else statistics.median(values)
    shown, least, most = (format(each, column.style) for each in (middle, min(values), max(values)))
    text = shown if least == most else f"{shown} ({least} to {most})"
    return text if len(values) in (1, len(rounds)) else f"{text} in {len(values)} rounds"
