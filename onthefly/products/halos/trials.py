"""The inputs on which `onthefly selftest` tries the halos' kernels."""

from typing import ClassVar

import numpy as np

from nbody.hardware.trials import Finish, Trials
from nbody.kernels.arrays import Array
from onthefly.products.halos.sphere_search import radii_within


class HaloTrials(Trials):
    """Both back ends must find the very same distances."""

    tolerances: ClassVar = {"spheres": 0.0}

    def spheres(self) -> Finish:
        """From a point to five spacings, some across the box's edge."""
        position = self._ordered()
        cells = self._backend.cell_offsets(position, *self._window)
        centres = self._host_position[::50].copy()
        reaches = np.linspace(0, 2**32 * min(0.5, 5 * self._box.spacing), len(centres))

        def finish() -> Finish:
            radii, counts = radii_within(
                self._backend, position, cells, self._window, centres, reaches
            )

            def in_order() -> tuple[Array, Array]:
                spheres = np.repeat(np.arange(len(counts)), counts)
                return counts, radii[np.lexsort((radii, spheres))]

            return in_order

        return finish
