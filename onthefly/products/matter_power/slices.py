"""A picture of the particles in a slice of the box, on CPUs and on GPUs."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from nbody.backends.interface import Backend
from nbody.hardware.trials import Finish, Trials
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel

_CUDA = Path(__file__).with_name("slices.cu")


def count_slice(backend: Backend, position: Array, thickness: int, pixels: int) -> Array:
    """On the host, the counts by x and y of the particles with fixed-point z under `thickness`."""
    if gpu := backend.cuda_kernels(_CUDA):
        picture = backend.memory.arrays.zeros(pixels * pixels, np.int32)
        gpu.for_each(
            len(position), "count_slice", position, len(position), thickness, pixels, picture
        )
        return backend.memory.download(picture).reshape(pixels, pixels)
    parts = backend.threads.over_rows(
        lambda rows: _count_slice(position[rows], thickness, pixels), len(position)
    )
    counts: Array = np.sum(parts, axis=0).reshape(pixels, pixels)
    return counts


@kernel
def _count_slice(position: Array, thickness: int, pixels: int) -> Array:
    counts = np.zeros(pixels * pixels, np.int32)
    for row in range(len(position)):
        if position[row, 2] < thickness:
            x = np.int64(position[row, 0]) * pixels >> 32
            y = np.int64(position[row, 1]) * pixels >> 32
            counts[x * pixels + y] += 1
    return counts


class SliceTrials(Trials):
    """How `onthefly selftest` tries the slice's kernel."""

    tolerances: ClassVar = {"density_slice": 0.0}

    def density_slice(self) -> Finish:
        """A quarter of the box."""
        return lambda: count_slice(self._backend, self._position, 2**30, 50)
