"""What a device's registers mean: profiles, their points, and the coding of values."""

from rtubus.profiles.coding import Coding, DataType, Kind, Quality, Raw, Table, Value
from rtubus.profiles.loader import BUILT_IN, load_profile
from rtubus.profiles.point import Bound, PackedField, Point
from rtubus.profiles.profile import Certainty, Identification, Model, Profile

__all__ = [
    "BUILT_IN",
    "Bound",
    "Certainty",
    "Coding",
    "DataType",
    "Identification",
    "Kind",
    "Model",
    "PackedField",
    "Point",
    "Profile",
    "Quality",
    "Raw",
    "Table",
    "Value",
    "load_profile",
]
