"""What bench and sniff share: choosing a bus, and giving out the figures."""

import importlib.util
import os
import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path

import click

from rtubus.cli.output import print_text, printable, table_text
from rtubus.cli.runtime import F
from rtubus.cli.streams import reader_may_leave
from rtubus.errors import ConfigError
from rtubus.plant import Plant, PlantBus
from rtubus.spelling import suggest
from rtubus.survey.advice import advise
from rtubus.survey.figures import LineFigures, Subject
from rtubus.survey.report.summary import as_json, heading, headlines, sections


def report_option(command: F) -> F:
    """Add --report, and refuse at once what would fail only after measuring."""
    return click.option(
        "--report",
        type=click.Path(dir_okay=False, writable=True, path_type=Path),
        callback=_check_report,
        metavar="FILE.html",
        help="Also write a report with plots, as one file.",
    )(command)


def _check_report(context: click.Context, option: click.Parameter, path: Path | None) -> object:
    if path is None:
        return None
    if path.suffix.lower() not in (".html", ".htm"):  # or a slip could overwrite the plant file
        raise ConfigError(f"a report's name ends in .html, and {str(path)!r} does not")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ConfigError(f"cannot write {path}: {path.parent} is not a folder that you can write")
    if importlib.util.find_spec("matplotlib") is None:
        raise ConfigError(
            "--report needs matplotlib, from the report extra: "
            "run `pip install '.[report]'` in rtubus's folder, or `pip install matplotlib`"
        )
    return path


def named_bus(plant: Plant, name: str) -> PlantBus:
    buses = {bus.name: bus for bus in plant.buses}
    if name not in buses:
        raise ConfigError(f"the plant has no bus {name!r}{suggest(name, buses)}")
    return buses[name]


def subjects_of(bus: PlantBus) -> list[Subject]:
    return [Subject(device.unit, device.name, device.profile) for device in bus.devices]


def give_out(lines: Sequence[LineFigures], form: str, report: Path | None) -> None:
    """Print a table or JSON, or nothing for another `form`, and write the report."""
    try:
        with reader_may_leave():
            if form == "json":
                print_text(as_json(lines))
            elif form == "table":
                print_text("\n".join(map(_text, lines)))
    finally:  # output that fails must not cost the report
        if report is not None:
            from rtubus.survey.report.page import html_report

            report.write_text(html_report(lines), encoding="utf-8")


def _text(line: LineFigures) -> str:
    width = max(40, min(shutil.get_terminal_size().columns, 100))
    lead = ", ".join(" ".join(headline) for headline in headlines(line))
    blocks = [f"{printable(heading(line))}\n{textwrap.fill(lead, width)}\n"]
    for section in sections(line):
        note = textwrap.fill(section.note, width) + "\n" if section.note else ""
        blocks.append(f"{section.title}\n{table_text(section.columns, section.rows)}{note}")
    advice = [printable(each.text) for each in advise(line)]
    items = (
        textwrap.fill(
            text, width, initial_indent="- ", subsequent_indent="  ", break_long_words=False
        )
        for text in advice or ["Nothing in the figures calls for a change."]
    )
    return "\n".join([*blocks, "Advice", *items, ""])
