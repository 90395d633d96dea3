"""The distances of all of a rank's particles within some spheres, on CPUs and on GPUs."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from nbody.backends.interface import Backend
from nbody.hardware.trials import Finish, Trials
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import cell_span, separation

_CUDA = Path(__file__).with_name("spheres.cu")
_BOX = 2.0**32
_SPHERE_THREADS = 32


def radii_within(
    backend: Backend,
    position: Array,
    cells: Array,
    window: CellWindow,
    centres: Array,
    reaches: Array,
) -> tuple[Array, Array]:
    """The float32 distances within each sphere, in any order, and their counts.

    Lengths are in fixed point. `cells` are the `Backend.cell_offsets` of `window`. The spheres and
    the results are on the host.
    """
    memory = backend.memory
    if gpu := backend.cuda_kernels(_CUDA):
        own_centres = memory.upload(centres)
        own_reaches = memory.upload(reaches.astype(np.float64))

        def search(offsets: Array) -> tuple[Array, Array]:
            cursors = memory.upload(offsets[:-1].astype(np.uint64))
            radii = memory.arrays.empty(int(offsets[-1]), np.float32)
            gpu.resident(
                _SPHERE_THREADS,
                "list_radii",
                position,
                cells,
                window,
                own_centres,
                own_reaches,
                len(centres),
                cursors,
                len(radii),
                radii,
            )
            return radii, cursors

        counts = memory.download(search(np.zeros(len(centres) + 1, np.int64))[1]).astype(np.int64)
        return memory.download(search(offsets_of(counts))[0]), counts

    def work(first: int, stop: int) -> tuple[Array, Array]:
        return _radii_within(position, cells, window, centres[first:stop], reaches[first:stop])

    costs = offsets_of(np.rint((reaches * window.per_side / 2**29) ** 3).astype(np.int64) + 1)
    parts = backend.threads.over_runs(work, costs)
    return threaded.joined([radii for radii, _ in parts]), np.concatenate([n for _, n in parts])


@kernel
def _radii_within(
    position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
) -> tuple[Array, Array]:
    side = window.per_side
    counts = np.zeros(len(centres), np.int64)
    radii = np.empty(2**16, np.float32)
    found = 0
    for sphere in range(len(centres)):
        centre = centres[sphere]
        reach = reaches[sphere]
        before = found
        low_x, high_x = cell_span(centre[0], reach + 1, side, _BOX)
        low_y, high_y = cell_span(centre[1], reach + 1, side, _BOX)
        low_z, high_z = cell_span(centre[2], reach + 1, side, _BOX)
        for x in range(low_x, high_x):
            for y in range(low_y, high_y):
                line = ((x % side - window.first_plane) * side + y % side) * side
                for z in range(low_z, high_z if 0 <= line < len(cells) - 1 else low_z):
                    first = cells[line + z % side]
                    stop = cells[line + z % side + 1]
                    if found + stop - first >= len(radii):
                        larger = np.empty(2 * (found + stop - first), np.float32)
                        for index in range(found):
                            larger[index] = radii[index]
                        radii = larger
                    found = _list_radii(position[first:stop], centre, reach, radii, found)
        counts[sphere] = found - before
    return radii[:found], counts


@inlined
def _list_radii(position: Array, centre: Array, reach: float, radii: Array, found: int) -> int:
    for row in range(len(position)):
        x = np.float64(separation(position[row, 0], centre[0]))
        y = np.float64(separation(position[row, 1], centre[1]))
        z = np.float64(separation(position[row, 2], centre[2]))
        radius = np.sqrt(x * x + y * y + z * z)
        radii[np.uint64(found)] = radius
        found += radius <= reach
    return found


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
