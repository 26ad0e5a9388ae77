from pathlib import Path

import pytest

from rtubus.profiles import load_profile
from rtubus.profiles.importing import Options, import_list

SAMPLES = Path(__file__).parent / "samples"


class Imported:
    """A draft, and the profile that its text gives when it is loaded as a user would."""

    def __init__(self, draft, path):
        path.write_text(draft.text, encoding="utf-8")
        self.text = draft.text
        self.profile = load_profile(path)
        self.assumed = " ".join(draft.assumptions)
        self.left_out = [str(each) for each in draft.omissions]

    def __getitem__(self, name):
        return self.profile.point(name)

    def place(self, name):
        point = self[name]
        return point.table, (*point.addresses, *point.write_addresses)[0]

    def value(self, name, words, scale=None):
        """What a point reads as when its registers hold `words`, given in hexadecimal."""
        words = [int(word, 16) for word in words.split()]
        assert len(words) == self[name].width
        value, quality, _ = self[name].decode(words, 0, scale)
        return value if quality == "good" else quality

    @property
    def writable(self):
        return {name for name, point in self.profile.points.items() if point.writable}


@pytest.fixture
def sample():
    return lambda name: (SAMPLES / name).read_text(encoding="utf-8")


@pytest.fixture
def imported(tmp_path):
    """Import a list that is given as text or as bytes."""

    def run(content, **options):
        path = tmp_path / "list.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Imported(import_list(str(path), Options(**options)), tmp_path / "device.toml")

    return run
