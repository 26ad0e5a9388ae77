"""The commands of docs/walkthrough.md work in their order, and print what the page shows."""

import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

from tests.support.cli import invoke, started

PAGE = (Path(__file__).parents[2] / "docs" / "walkthrough.md").read_text("utf-8")
MEASURED = r"\d{4}-\d\d-\d\d [\d:.]+|(?<=\bpv )[\d.]+|[\d.]+%|(?<=127\.0\.0\.1:)\d+"
"""What differs from run to run: times, process values, loads and the port of HTTP."""
ADDED = {
    "simulate": ["--latency", "0.5ms"],
    "serve": ["--http", 0],
    "scan": ["--allowance", "200ms", "--patience", "100ms"],
}
"""Quick devices; any free port; and an allowance for a busy machine, which `scan` passes on to the
plant file, in place of its wait for slow units."""


def steps():
    """Each command, with the output that is shown under it."""
    for block in re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            yield step.split("\n", 1)


def steady(text):
    lines = (re.sub(MEASURED, "#", " ".join(line.split())) for line in text.splitlines())
    return "".join(f"{line}\n" for line in lines)


def check(command, shown, printed):
    """A line of three dots stands for any lines. The log's are left out."""
    printed = re.sub(r"^[\d-]{10} [\d:]{8} .*\n", "", printed, flags=re.MULTILINE)
    pattern = r"(?:.*\n)*".join(map(re.escape, steady(shown).split("...\n")))
    assert re.fullmatch(pattern, steady(printed)), f"{command}\n{printed}"


def test_the_walkthrough(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hardware.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    ports = {}

    def with_real_ports(text):
        return re.sub(r"/dev/pts/\d+", lambda port: ports.get(port[0], port[0]), text)

    with ExitStack() as background:
        for command, shown in steps():
            program, *words = shlex.split(with_real_ports(command))
            added = ADDED.get(words[0], [])
            if program != "rtubus":
                printed = subprocess.check_output([program, *words], text=True)
            elif words[-1] == "&":
                process = background.enter_context(started(*words[:-1], *added))
                printed = "".join(process.stdout.readline() for _ in shown.splitlines())
                both = (re.findall(r"/dev/pts/\d+", text) for text in (shown, printed))
                ports.update(zip(*both, strict=True))
            else:
                printed = invoke(*words, *added, input="y\n").output.replace("N] ", "N] y")
            check(command, with_real_ports(shown), printed)
    assert len(list(Path("backups").iterdir())) == 5
