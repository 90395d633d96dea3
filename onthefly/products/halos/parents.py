"""Which halos have their centres inside a larger one's sphere."""

import numpy as np

from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.hooks import State
from nbody.kernels.arrays import Array, run_offsets, take_rows
from nbody.kernels.compilation import kernel
from nbody.kernels.neighbours import Grid, find_within
from nbody.parallel.nearby import Stretch, route_into
from onthefly.products.halos.hooks import Halos

_CELL = 2.0  # Mpc/h: most spheres then lie in one or two


def parent_rows(state: State, halos: Halos, radii: Array) -> Array:
    """Of the halos with more members whose `radii` hold each centre, the row of that with most.

    It is -1 if there is none, and of equals the first. Collective.
    """
    size = state.box.size
    centres = halos.columns["x_L2com"]
    sizes = halos.columns["N"]
    widest = max(state.communicator.gather_all(float(radii.max(initial=0))))
    x = to_fixed_point(centres[:, 0], size)
    wanted = Stretch.around(x).widened(1.001 * widest * FIXED_POINT_RANGE / size + 1024)
    lent, route = route_into(state.communicator, x, wanted)
    own = {"centre": centres, "radius": radii, "N": sizes}
    near = route.send_columns(take_rows(own, lent) | {"row": halos.first_row + lent})
    grid = Grid.of(centres, size, _CELL)

    def pairs(part: slice) -> Array:
        found = _held(grid, sizes, near["centre"][part], near["radius"][part], near["N"][part])
        found[:, 1] += part.start
        return found

    inner, outer = np.concatenate(state.threads.over_rows(pairs, len(near["N"]))).T
    order = np.lexsort((near["row"][outer], -near["N"][outer].astype(np.int64), inner))
    best = order[run_offsets(inner[order])[:-1]]
    parents = np.full(len(sizes), -1)
    parents[inner[best]] = near["row"][outer[best]]
    return parents


@kernel
def _held(grid: Grid, sizes: Array, centres: Array, radii: Array, outer_sizes: Array) -> Array:
    """Each of the grid's halos that is inside a larger one's sphere, with that sphere."""
    rows = np.empty(len(sizes), np.int64)
    squares = np.empty(len(sizes))
    pairs = np.empty((0, 2), np.int64)
    count = 0
    for is_counted in (False, True):
        pairs = np.empty((count, 2), np.int64)
        count = 0
        for outer in range(len(radii)):
            for inner in rows[: find_within(grid, centres[outer], radii[outer], rows, squares)]:
                if sizes[inner] < outer_sizes[outer]:
                    if is_counted:
                        pairs[count, 0] = inner
                        pairs[count, 1] = outer
                    count += 1
    return pairs
