import pytest

from rtubus.profiles import load_profile


@pytest.fixture
def profile_from(tmp_path):
    """Load a profile from TOML text, saved as device.toml."""

    def load(text):
        path = tmp_path / "device.toml"
        path.write_text(text, encoding="utf-8")
        return load_profile(path)

    return load
