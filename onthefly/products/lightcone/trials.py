"""The inputs on which `onthefly selftest` tries the cones' kernels."""

from typing import ClassVar

import numpy as np

from nbody.hardware.trials import Finish, Trials
from nbody.kernels.arrays import Array
from onthefly.products.lightcone.kernels.counting import ConeKernels
from onthefly.products.lightcone.kernels.sky import Bins, Cone

Pair = tuple[float, float]


class ConeTrials(Trials):
    """Both back ends must find the very same pixels."""

    tolerances: ClassVar = {"cone_to_a_map": 0.0, "cone_to_a_list": 0.0}

    def cone_to_a_map(self) -> Finish:
        """The whole sky, with more images than a block has threads."""
        counts = self._backend.memory.arrays.zeros(3 * 12 * 64**2, np.uint32)
        count = self._cone(64, (0.0, 0.0), (0.0, 4.0), (-2.0, 2.0), counts)
        return lambda: (count()[0], self._backend.rows_where(counts), counts)

    def cone_to_a_list(self) -> Finish:
        """Every cut of the sky, and a map that is too fine to hold."""
        none = self._backend.memory.arrays.zeros(0, np.uint32)
        count = self._cone(2**20, (0.96, 0.28), (3.3, 2.0), (-0.3, 0.9), none)

        def finish() -> tuple[Array, Array]:
            rows, pixels = count()
            return rows, np.sort(pixels)

        return finish

    def _cone(self, nside: int, cap: Pair, ra: Pair, dec: Pair, counts: Array) -> Finish:
        shifts = ((np.indices((6, 6, 6)).reshape(3, -1).T - 3.0) * 2**32 + 2**30).copy()
        fractions = 0.0, 1.1, -0.2, 0.05, 0.03, 0.02
        sky = Cone(
            1.5e6,
            9e9,
            8.6e9,
            fractions,
            8.95e9,
            8.65e9,
            (0.6, 0.0, 0.8),
            cap,
            ra,
            dec,
            nside,
            2**30,
            Bins(1 / 1.25e8, 69.0, 71.0, 0.0, 12.0 * nside**2),
        )
        position = self._ordered()
        momentum = self._noise((self._count, 3))
        kernels = ConeKernels(self._backend)
        return lambda: kernels.count(position, momentum, self._ids, shifts, sky, counts)
