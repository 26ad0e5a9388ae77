"""The report's plots, as SVG. This is the one module that needs matplotlib."""

import io
from collections.abc import Callable

import matplotlib
from matplotlib.figure import Figure

from rtubus.schedule.meter import REFERENCE
from rtubus.survey.figures import LineFigures
from rtubus.survey.report.summary import latencies, time_shares

WIDTH = 9.0
BLUE, PALE, GREY, ORANGE = "#1f66b0", "#a9c8e8", "#c9ced6", "#c8551b"
PART_COLOURS = {
    "data": BLUE,
    "framing": PALE,
    "latency": "#e9b949",
    "silence": "#8fbf9f",
    "timeouts": ORANGE,
    "idle": "#e6e8ec",
}
LONGEST_LABEL = 28


def plot(topic: str, line: LineFigures) -> bytes | None:
    """The plot for a section of the summary, if it has one."""
    if topic not in _PLOTS:
        return None
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rc("text", parse_math=False)  # a device's name may hold a dollar sign
        matplotlib.rc("svg", fonttype="none")
        matplotlib.rc("axes", edgecolor=GREY, axisbelow=True, titlesize=10, titlelocation="left")
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("grid", color="#e9ebef")
        matplotlib.rc("legend", frameon=False)
        image = io.BytesIO()
        _PLOTS[topic](line).savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


def _figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def _sizes(line: LineFigures) -> Figure:
    figure, labels = _figure(2.9), [str(size.registers) for size in line.sizes]
    for axes, title, per_register in zip(
        figure.subplots(1, 2), ("Reads a second", "Registers a second"), (False, True), strict=True
    ):
        scales = [(size, size.registers if per_register else 1) for size in line.sizes]
        limits = [size.limit * scale for size, scale in scales if size.limit]
        rates = [size.reads_per_second * scale for size, scale in scales]
        behind = axes.bar(labels, limits, 0.7, color=GREY, label="wire limit") if limits else None
        bars = axes.bar(labels, rates, width=0.5, color=BLUE, label="measured")
        axes.bar_label(behind or bars, [f"{rate:,.0f}" for rate in rates], padding=2, color=BLUE)
        axes.set(title=title, xlabel="registers in a frame")
        axes.margins(y=0.15)
        axes.grid(axis="y")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _latency(line: LineFigures) -> Figure:
    rows = latencies(line)
    figure = _figure(1.1 + 0.24 * len(rows))
    axes = figure.subplots()
    for row, (_, unit, latency) in enumerate(rows):
        window = 1e3 * (unit.window or REFERENCE)
        axes.barh(row, window, height=1, color="#e7f3ea", label="window")
        if latency.p50 is None or latency.p99 is None or latency.max is None:
            text = "not timed" if unit.replies else "no reply"
            axes.annotate(text, (0, row), (6, 0), textcoords="offset points", va="center")
            continue
        p50, p99, most = 1e3 * latency.p50, 1e3 * latency.p99, 1e3 * latency.max
        colour, label = (ORANGE, "median, late") if p50 > window else (BLUE, "median")
        axes.plot([p50, p99], [row, row], color=PALE, linewidth=5, label="up to p99")
        axes.plot(most, row, "|", color="#444", markersize=9, label="slowest")
        axes.plot(p50, row, "o", color=colour, label=label)
    axes.set_yticks(range(len(rows)), [label[:LONGEST_LABEL] for label, _, _ in rows])
    axes.set(xlabel="ms from the end of a request to the start of its reply", xlim=(0, None))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.set_axisbelow("line")
    axes.grid(axis="x")
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once, loc="outside upper center", ncols=len(once))
    return figure


def _time(line: LineFigures) -> Figure:
    figure, left = _figure(1.0), 0.0
    axes = figure.subplots()
    for part, share in time_shares(line).items():
        axes.barh(0, share, left=left, color=PART_COLOURS[part], edgecolor="white", label=part)
        if share >= 0.05:
            ink = "white" if PART_COLOURS[part] in (BLUE, ORANGE) else "black"
            axes.text(left + share / 2, 0, f"{share:.0%}", ha="center", va="center", color=ink)
        left += share
    axes.set_xlim(0, 1)
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=len(PART_COLOURS))
    return figure


_PLOTS: dict[str, Callable[[LineFigures], Figure]] = {
    "sizes": _sizes,
    "latency": _latency,
    "time": _time,
}
