import pytest

from rtubus.sim import Host


@pytest.fixture
def host():
    """Serves simulated lines on real ports for the length of a test."""
    with Host() as host:
        yield host
