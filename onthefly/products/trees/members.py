"""The optional lists of members in a catalogue of clumps or subhalos."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset, described


def member_datasets(
    communicator: Communicator, group: str, ids: Array, offsets: Array
) -> dict[str, Dataset]:
    """The IDs, object by object, and a column of `group` that leads to them. Collective."""
    firsts = (communicator.sum_below(len(ids)) + offsets[:-1]).astype(np.int64)
    return {
        f"{group}/first_member": Dataset(firsts, described("1", "Its first of N rows in Members")),
        "Members/id": Dataset(ids, described("1", "Particle ID")),
    }
