"""Results: every round's figures are kept, and shown as Markdown with medians and spread."""

import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

from benchmarks.roster import PEERS
from benchmarks.trial import VIOLATIONS

CHECKS = ("failed", "wrong")


class Column(NamedTuple):
    """`style` formats a figure. With `summed`, the rounds are added up instead."""

    key: str
    heading: str
    style: str = ".1f"
    summed: bool = False


@dataclass
class Table:
    """`rows` maps each row's label to the figures of each round."""

    name: str
    title: str
    columns: list[Column]
    note: str = ""
    label: str = "Master"
    stolen: float = 0.0
    """The share of the cores' time that a virtual machine's host kept meanwhile."""
    rows: dict[str, list[dict[str, float]]] = field(default_factory=dict)

    def add(self, label: str, **figures: float) -> None:
        self.rows.setdefault(label, []).append(figures)

    @property
    def has_wrong_value_from_rtubus(self) -> bool:
        ours = (rounds for label, rounds in self.rows.items() if not label.startswith(PEERS))
        return any(figures.get("wrong") for rounds in ours for figures in rounds)

    def markdown(self) -> str:
        recorded = {key for rounds in self.rows.values() for key in rounds[0]}
        groups = {"Early / unrested / collisions / excused": VIOLATIONS, "Failed / wrong": CHECKS}
        groups = {heading: keys for heading, keys in groups.items() if recorded >= set(keys)}
        lines = [[self.label, *(column.heading for column in self.columns), *groups]]
        lines.append(["---", *["---:"] * (len(lines[0]) - 1)])
        for label, rounds in self.rows.items():
            counts = [
                " / ".join(str(sum(each[key] for each in rounds)) for key in keys)
                for keys in groups.values()
            ]
            lines.append([label, *(_cell(column, rounds) for column in self.columns), *counts])
        grid = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
        stolen = f"The host kept {self.stolen:.1%} of the cores' time." if self.stolen else ""
        return "\n\n".join(filter(None, [f"### {self.title}", self.note, grid, stolen]))


def _cell(column: Column, rounds: list[dict[str, float]]) -> str:
    values = [each[column.key] for each in rounds if column.key in each]
    if not values:
        return "-"
    if column.summed:
        return format(sum(values), column.style)
    median, least, most = (
        format(value, column.style)
        for value in (statistics.median(values), min(values), max(values))
    )
    return median if least == most else f"{median} ({least} to {most})"
