from .box import Box
from .cosmology import Cosmology
from .errors import DeviceError, InputError, StoppedEarly
from .hooks import Drift, Hook, State
from .standalone import forces

__all__ = [
    "Box",
    "Cosmology",
    "DeviceError",
    "Drift",
    "Hook",
    "InputError",
    "State",
    "StoppedEarly",
    "forces",
]
