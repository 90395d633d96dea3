"""Each halo's rank in concentration and in environment, among the halos of its mass."""

import numpy as np

from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, run_offsets
from nbody.kernels.compilation import kernel
from nbody.kernels.neighbours import Grid, find_within
from nbody.parallel.communicator import Communicator
from nbody.parallel.nearby import Stretch, route_into
from nbody.parallel.routing import Route
from onthefly.statistics.pairs import team

_BIN_EDGE, _BIN_WIDTH = 11.0, 0.045  # in log10 M: AbacusHOD's, continued at both ends
_MASS_UNIT = 1e4  # Msun/h: masses are summed as integers, so in any order


def assembly_ranks(
    communicator: Communicator, halos: Columns, box_size: float, radius: float
) -> Array:
    """n × 2, from -0.5 to 0.5. Equal values share their mean rank. Collective.

    `halos` has `mass`, `position`, `r25` and `r98`. An environment ends at `radius` (Mpc/h).
    """
    check_radius(radius, box_size)
    bins = np.floor((np.log10(halos["mass"]) - _BIN_EDGE) / _BIN_WIDTH).astype(np.int64)
    route = Route(communicator, bins % communicator.size)
    values = concentration_ratio(halos), environments(communicator, halos, box_size, radius)
    bins = route.send(bins)
    return np.column_stack([route.reply(_ranks(bins, route.send(each))) for each in values])


def check_radius(radius: float, box_size: float) -> None:
    """Refuse an environment that would wrap onto itself."""
    if radius > box_size / 2:
        raise InputError(f"environment_radius is {radius:g}, over half the box of {box_size:g}")


def concentration_ratio(halos: Columns) -> Array:
    """r98 over r25."""
    ratios: Array = halos["r98"].astype(np.float64) / np.maximum(halos["r25"], 1e-30)
    return ratios


def environments(communicator: Communicator, halos: Columns, size: float, radius: float) -> Array:
    """The mass of the halos whose centres lie beyond each one's r98 and within `radius`."""
    position = halos["position"].astype(np.float64)
    x = to_fixed_point(halos["position"], size)[:, 0]
    wanted = Stretch.around(x).widened(1.001 * radius / size * FIXED_POINT_RANGE + 1024)
    lent, route = route_into(communicator, x, wanted)
    grid = Grid.of(route.send(position[lent]), size, radius)
    masses = route.send(np.rint(halos["mass"][lent] / _MASS_UNIT).astype(np.int64))
    inner = halos["r98"].astype(np.float64)
    parts = team().over_rows(lambda p: _sum(grid, masses, position[p], inner[p], radius), len(x))
    sums: Array = np.concatenate(parts) * _MASS_UNIT
    return sums


@kernel
def _sum(grid: Grid, masses: Array, centres: Array, inner: Array, outer: float) -> Array:
    sums = np.zeros(len(centres), np.int64)
    # few get written
    rows = np.empty(len(masses), np.int64)
    squares = np.empty(len(masses))
    for halo in range(len(centres)):
        for found in range(find_within(grid, centres[halo], outer, rows, squares)):
            sums[halo] += masses[rows[found]] * (squares[found] > inner[halo] ** 2)
    return sums


def _ranks(bins: Array, values: Array) -> Array:
    order = np.lexsort((values, bins))
    ranks = np.empty(len(bins))
    bins = bins[order]
    values = values[order]
    middles = []
    for offsets in (run_offsets(bins), run_offsets(bins, values)):
        middles.append(np.repeat((offsets[:-1] + offsets[1:] - 1) / 2, np.diff(offsets)))
    sizes = np.diff(run_offsets(bins))
    ranks[order] = (middles[1] - middles[0]) / np.repeat(np.maximum(sizes - 1, 1), sizes)
    return ranks
