"""The lattice's own growing modes, on which the particles start (Garrison et al. 2016).

The spacing is the unit of length, so the Nyquist wavenumber is π.
"""

from pathlib import Path

import numpy as np

from nbody.backends.interface import Backend
from nbody.cosmology import Cosmology, weakened_growth
from nbody.gravity.lattice_response import response
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from nbody.kernels.eigen import diagonalise

_STRENGTHS = np.linspace(0.02, 1.2, 119)


class LatticeModes:
    """For a start at one redshift, scaled to have the fluid's amplitude at a `target` redshift.

    `remainders` are those of the forces under which the particles will move.
    """

    def __init__(
        self, backend: Backend, cosmology: Cosmology, start: float, target: float, remainders: Array
    ) -> None:
        strengths = np.append(_STRENGTHS, 1.0)
        (early, rates), (late, _) = (
            weakened_growth(cosmology, 1 / (1 + z), strengths) for z in (start, target)
        )
        boosts = (late / early)[-1] / (late / early)
        self._backend = backend
        self._strengths, self._boosts, self._rates, self._remainders = map(
            backend.memory.upload, (_STRENGTHS, boosts[:-1], rates[:-1], remainders)
        )

    def __call__(self, waves: Array) -> tuple[Array, Array]:
        """For n × 3 wave vectors: what stands for each in a gradient, and its growth rate.

        That is the eigenvector nearest to it, scaled to give the same density at the target.
        """
        sizes = np.abs(waves)  # so that a wave and its opposite get the same bits
        if gpu := self._backend.cuda_kernels(Path(__file__).with_suffix(".cu")):
            table = self._remainders
            vectors, strengths = np.empty_like(sizes), np.empty_like(sizes, shape=len(sizes))
            count = len(sizes)
            gpu.for_each(
                count, "nearest_modes", table, len(table), sizes, count, vectors, strengths
            )
        else:
            vectors, strengths = _nearest(sizes, *diagonalise(response(self._remainders, sizes)))
        boosts, rates = (
            np.interp(strengths, self._strengths, v) for v in (self._boosts, self._rates)
        )
        return vectors * np.sign(waves) * boosts[:, None], rates


@kernel
def _nearest(waves: Array, roots: Array, axes: Array) -> tuple[Array, Array]:
    vectors = np.zeros((len(waves), 3))
    strengths = np.ones(len(waves))
    for n in range(len(waves)):
        x = waves[n, 0]
        y = waves[n, 1]
        z = waves[n, 2]
        best = 0.0
        for row in range(3):
            along = axes[n, row, 0] * x + axes[n, row, 1] * y + axes[n, row, 2] * z
            if abs(along) > best:
                best = abs(along)
                strengths[n] = roots[n, row] ** 2
                for axis in range(3):
                    vectors[n, axis] = axes[n, row, axis] * (x * x + y * y + z * z) / along
    return vectors, strengths
