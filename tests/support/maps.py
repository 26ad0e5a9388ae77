"""Small register maps of other makers' devices, and plain devices to go with them."""

from rtubus.profiles import load_profile
from rtubus.sim import Line, RawDevice


def profile_of(tmp_path, *points, keys=""):
    """A profile whose points are given as the insides of TOML tables."""
    path = tmp_path / "meter.toml"
    path.write_text(f"{keys}\npoint = [\n" + "".join(f"{{ {point} }},\n" for point in points) + "]")
    return load_profile(path)


def line_of(*devices):
    return Line(devices, baud=38400)


def registers(count=40, **more):
    return RawDevice(1, holding=dict.fromkeys(range(count), 0), **more)
