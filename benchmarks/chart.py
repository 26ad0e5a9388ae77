"""Draw the main results as one SVG: `python -m benchmarks.chart RESULTS.json OUT.svg`."""

import argparse
import json
import statistics
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks.roster import OURS, RELEASED

BLUE, GREY, ORANGE = "#1f66b0", "#9aa3b1", "#d9803f"
PANELS = (
    ("limit-38400", "share", "Share of the legal limit at 38400 baud (%)", ".1f"),
    ("limit-38400", "cpu", "CPU for each read (ms; less is better)", ".2f"),
    ("busy-thread", "share", "Share of the limit beside a spinning thread (%)", ".1f"),
    ("busy-loop", "share", "Share of the limit, loop blocked half the time (%)", ".1f"),
    ("outage", "unread", "Longest unread as 8 of 32 lose power (s; less is better)", ".2f"),
    ("absent", "seconds", "Starting with 10 of 128 absent (s; less is better)", ".2f"),
    ("lossy-lost", "rate", "Good reads a second, one reply in 11 lost", ".1f"),
    ("dead", "share", "Good reads with 3 of 32 units dead (% of the limit)", ".1f"),
)


def draw(results: dict) -> Figure:
    """Bars are medians from zero, and whiskers run from the least round to the most."""
    panels = [panel for panel in PANELS if panel[0] in results["tables"]]
    if not panels:
        raise ValueError("it holds none of the cases limit, busy, outage, absent, lossy and dead")
    rows = (len(panels) + 1) // 2
    figure = Figure(figsize=(12, 0.7 + 2.7 * rows), layout="constrained")
    for index, (name, key, title, style) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 2, index)
        measured = results["tables"][name]["rows"].items()
        table = {label: rounds for label, rounds in measured if not label.startswith(RELEASED)}
        for row, (label, rounds) in enumerate(table.items()):
            values = [figures[key] for figures in rounds]
            cut = any(figures.get("early") for figures in rounds)
            colour = ORANGE if cut else BLUE if label in OURS else GREY
            median = (statistics.fmean if name == "dead" else statistics.median)(values)
            axes.barh(row, median, color=colour, hatch="//" * cut, edgecolor="white")
            axes.plot([min(values), max(values)], [row, row], color="black", linewidth=1)
            axes.annotate(
                format(median, style), (max(values), row), (4, 0), textcoords="offset points",
                va="center",
            )  # fmt: skip
        axes.set_yticks(range(len(table)), list(table))
        axes.set_title(title, loc="right", fontsize=10, fontweight="bold")
        axes.invert_yaxis()
        axes.margins(x=0.14)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right"]].set_visible(False)
    keys = [
        Patch(facecolor=BLUE, label="rtubus"),
        Patch(facecolor=GREY, label="other masters"),
        Patch(facecolor=ORANGE, hatch="//", edgecolor="white", label="sent sooner than t3.5"),
    ]
    title = f"A simulated line. {results['hardware']}"
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, title=title)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.chart", description=__doc__)
    parser.add_argument("results", type=Path, help="written by python -m benchmarks --json")
    parser.add_argument("chart", type=Path)
    options = parser.parse_args(arguments)
    try:
        results = json.loads(options.results.read_text())
        if results["format"] != 1:
            raise ValueError(f"its format is {results['format']}, and only 1 is known")
        # The same results give the same bytes, so that a chart changes only with its figures.
        with matplotlib.rc_context({"svg.hashsalt": "", "svg.fonttype": "none", "font.size": 9}):
            draw(results).savefig(options.chart, metadata={"Date": None})
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot chart {options.results}: {error}")


if __name__ == "__main__":
    main()
