"""The plant file, and running many buses from it."""

from rtubus.plant.changes import PlantChanges
from rtubus.plant.model import Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.plant.opening import RunningPlant, load_plant, open_plant

__all__ = [
    "Plant",
    "PlantBus",
    "PlantChanges",
    "PlantDevice",
    "PlantPoll",
    "RunningPlant",
    "load_plant",
    "open_plant",
]
