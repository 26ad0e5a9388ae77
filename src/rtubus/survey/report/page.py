"""One HTML file with the figures, plots and advice. It has no script and fetches nothing."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from datetime import datetime
from html import escape
from importlib import metadata, resources

from rtubus.survey.advice import GAINS, advise
from rtubus.survey.figures import LineFigures
from rtubus.survey.report.plots import plot
from rtubus.survey.report.summary import Section, heading, headlines, sections

TEXT_COLUMNS = frozenset({"device", "part", "what"})


def html_report(lines: Sequence[LineFigures]) -> str:
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    how = "listening to another master" if lines[0].overheard else "reading from each unit in turn"
    when = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>Line report: {escape(', '.join(line.name for line in lines))}</title>",
            f"<style>{style}</style></head><body><header><h1>Line report</h1>",
            f"<p>Measured by {how}, with rtubus {metadata.version('rtubus')}, {when}.</p></header>",
            *(part for line in lines for part in _line(line)),
            "</body></html>\n",
        ]
    )


def _line(line: LineFigures) -> Iterator[str]:
    yield f'<section><h2>{escape(heading(line))}</h2><ul class="headlines">'
    for figure, meaning in headlines(line):
        yield f"<li><strong>{figure}</strong> {meaning}</li>"
    yield '</ul><h3>Advice</h3><ul class="advice">'
    advice = advise(line)
    for topic, text in advice:
        kind = "gain" if topic in GAINS else "fault"
        yield f'<li class="{kind}"><b>{"Gain" if kind == "gain" else "Check"}</b> '
        yield f"<span>{escape(text)}</span></li>"
    yield "</ul>" if advice else "</ul><p>Nothing in the figures calls for a change.</p>"
    for section in sections(line):
        yield f"<h3>{escape(section.title)}</h3>"
        if image := plot(section.topic, line):
            source = f"data:image/svg+xml;base64,{b64encode(image).decode()}"
            yield f'<img alt="A plot of the table below" src="{source}">'
        yield from _table(section)
    yield "</section>"


def _table(section: Section) -> Iterator[str]:
    def cell(tag: str, column: str, text: str) -> str:
        kind = "text" if column in TEXT_COLUMNS else "number"
        if tag == "td" and column in ("late", "silent", "damaged") and text not in ("0", ""):
            kind += " bad"
        return f'<{tag} class="{kind}">{escape(text)}</{tag}>'

    yield '<div class="scroll"><table>'
    for tag, row in (("th", section.columns), *(("td", row) for row in section.rows)):
        cells = (cell(tag, column, text) for column, text in zip(section.columns, row, strict=True))
        yield f"<tr>{''.join(cells)}</tr>"
    yield "</table></div>"
    if section.note:
        yield f'<p class="note">{escape(section.note)}</p>'
