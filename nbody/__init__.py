"""A periodic P³M N-body stepper over MPI slabs, with the same bits on any number of ranks.

The names below are the public ones; the submodules may change.
"""

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import DeviceError, InputError, StoppedEarly
from nbody.gravity.standalone import forces
from nbody.hooks import Drift, Hook, State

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
