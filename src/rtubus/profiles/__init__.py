"""What a device's registers mean: profiles, their points, and the coding of values."""

from rtubus.profiles.definition import Bound, PackedField, Unlock
from rtubus.profiles.loader import BUILT_IN, load_profile
from rtubus.profiles.point import Point
from rtubus.profiles.profile import Certainty, Identification, Model, Profile
from rtubus.profiles.values import Coding, DataType, Kind, Quality, Raw, Reading, Table, Value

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
    "Reading",
    "Table",
    "Unlock",
    "Value",
    "load_profile",
]
