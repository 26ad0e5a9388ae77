import re
from pathlib import Path

import pytest

from tests.support.lines import controller_line
from tests.support.virtual import run_virtual

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_first_example_runs(page, capsys):
    code = re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]
    example = {"__name__": "example"}
    exec(code, example)
    line = controller_line()
    run_virtual(example["main"], line)
    assert line.devices[0].get("setpoint") == 180.5
    assert "pv" in capsys.readouterr().out
