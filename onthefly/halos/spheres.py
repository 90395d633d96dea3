"""The distances of all the particles, on any rank, that lie within some spheres."""

import numpy as np

from nbody.arrays import Array, offsets_of
from nbody.box import FIXED_POINT_RANGE
from nbody.compilation import kernel
from nbody.hooks import State
from nbody.parallel.routing import Route
from onthefly.halos.kinematics import distance_between, radii_of_words, radius_word
from onthefly.neighbours import cell_span


class Spheres:
    """Searches the particles of a `State`, which are in order of their cells. Collective."""

    def __init__(self, state: State) -> None:
        self._slabs, self._position = state.slabs, state.fixed_positions
        self._cells = state.cell_offsets

    def radii_within(self, centres: Array, reaches: Array) -> tuple[Array, Array]:
        """Each sphere's ascending distances, one sphere after another, and their offsets.

        All is in fixed-point units, and no reach may pass half the box.
        """
        slabs, communicator = self._slabs, self._slabs.communicator
        scale = slabs.per_side / FIXED_POINT_RANGE
        first = np.floor((centres[:, 0] - reaches - 1) * scale).astype(np.int64)
        spans = np.floor((centres[:, 0] + reaches + 1) * scale).astype(np.int64) - first + 1
        spheres = np.repeat(np.arange(len(centres)), spans)
        planes = first[spheres] + np.arange(len(spheres)) - offsets_of(spans)[spheres]
        ranks, spheres = np.divmod(np.unique(slabs.owner_of_plane(planes) << 32 | spheres), 2**32)
        route = Route(communicator, ranks)
        asked = route.send(centres[spheres]), route.send(reaches[spheres]), route.send(spheres)
        place = self._position, self._cells, slabs.per_side, slabs.planes.start
        counts = np.zeros(route.arrivals, np.int64)
        _search(*place, *asked, counts, np.empty(0, np.int64))
        words = np.empty(counts.sum(), np.int64)
        _search(*place, *asked, counts, words)
        words = np.sort(Route(communicator, route.sources).repeated(counts).send(words))
        return radii_of_words(words), np.searchsorted(words, np.arange(len(centres) + 1) << 32)


@kernel
def _search(
    position: Array,
    cells: Array,
    side: int,
    first_plane: int,
    centres: Array,
    reaches: Array,
    names: Array,
    counts: Array,
    words: Array,
) -> None:
    """Count each sphere's particles, and list them unless `words` is empty."""
    found = 0
    for sphere in range(len(centres)):
        centre, reach, before = centres[sphere], reaches[sphere], found
        low_x, high_x = cell_span(centre[0], reach + 1, side, FIXED_POINT_RANGE)
        low_y, high_y = cell_span(centre[1], reach + 1, side, FIXED_POINT_RANGE)
        low_z, high_z = cell_span(centre[2], reach + 1, side, FIXED_POINT_RANGE)
        for x in range(low_x, high_x):
            for y in range(low_y, high_y):
                line = ((x % side - first_plane) * side + y % side) * side
                for z in range(low_z, high_z if 0 <= line < len(cells) - 1 else low_z):
                    for row in range(cells[line + z % side], cells[line + z % side + 1]):
                        radius = distance_between(position[row], centre)
                        if radius <= reach:
                            if len(words):
                                words[found] = radius_word(names[sphere], radius)
                            found += 1
        counts[sphere] = found - before
