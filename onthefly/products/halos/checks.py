"""The CompaSO paper's checks on a halo: what is unbound, the virial ratio, and another centre."""

import numpy as np

from nbody.box import FIXED_POINT_RANGE, from_fixed_point, to_fixed_point
from nbody.cosmology import HUBBLE_CONSTANT
from nbody.gravity.accuracy import SPLINE_PER_PLUMMER, Softening
from nbody.hooks import BuiltInHook, State
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from onthefly.products.halos.hooks import Halos
from onthefly.products.halos.kinematics import sorted_radii
from onthefly.products.halos.nfw import concentrations
from onthefly.products.halos.potential import unbound_counts
from onthefly.products.halos.schema import CHECK_COLUMNS
from onthefly.products.halos.structure import MoreColumns

_SHRINKING = 0.95
_FEWEST_IN_SPHERE = 50


class HaloChecks(BuiltInHook):
    """Provides "checks"."""

    needs = ("halos",)
    provides = ("checks",)

    def __init__(self, softening: Softening) -> None:
        self._softening = softening

    def on_epoch(self, state: State) -> None:
        from scipy.spatial import KDTree  # slow to import, and the checks are seldom on

        halos: Halos = state.products["halos"]
        columns = halos.columns
        members = halos.members
        offsets = halos.offsets
        a = state.scale_factor
        unit = state.box.size / FIXED_POINT_RANGE
        sizes = np.diff(offsets)
        gravity = state.box.gravity_per_particle / a
        hubble = a * HUBBLE_CONSTANT * state.cosmology.expansion_rate(a=a)
        spline = SPLINE_PER_PLUMMER * self._softening.comoving(a)
        centres = to_fixed_point(columns["x_L2com"], state.box.size)
        extra_depths = _outer_depths(halos, centres, unit)
        removed, shifts = np.zeros((len(sizes), 2)), np.zeros((len(sizes), 3))

        def check(first: int, stop: int) -> None:
            for halo in range(first, stop):
                rows = slice(offsets[halo], offsets[halo + 1])
                points = (members["position"][rows] - centres[halo]).view(np.int32) * unit
                motion = members["velocity"][rows] - columns["v_L2com"][halo] + hubble * points
                kinetic = (motion**2).sum(axis=1) / (2 * gravity)
                order = KDTree(points).indices  # its halves are compact, so few nodes are opened
                removed[halo] = unbound_counts(
                    points[order], kinetic[order], spline, extra_depths[halo]
                )
                shifts[halo] = _shrink(points)

        state.threads.over_runs(check, offsets)
        shrunk = centres + np.rint(shifts / unit).astype(np.int32).view(np.uint32)
        checks = {
            "unbound_fraction": removed[:, 0] / sizes,
            "unbound_fraction_nfw": removed[:, 1] / sizes,
            "virial_ratio": columns["sigmav3d_L2com"] ** 2
            * columns["r50_L2com"]
            / (gravity * sizes),
            "x_shrinking_sphere": from_fixed_point(shrunk, state.box.size, np.float32),
        }
        state.products["checks"] = MoreColumns(checks, CHECK_COLUMNS)


def _outer_depths(halos: Halos, centres: Array, unit: float) -> Array:
    """The paper's equation 5, over G·m: the potential of the NFW profile beyond `SO_radius`."""
    columns = halos.columns
    sizes = np.diff(halos.offsets)
    radii = sorted_radii(halos.members["position"], halos.offsets, centres)
    edges = radii[halos.offsets[1:] - 1].astype(np.float64)
    fitted = concentrations(radii, halos.offsets[:-1].copy(), sizes, edges)
    with np.errstate(all="ignore"):  # members may all coincide
        c = np.where(
            fitted > 0,
            fitted * columns["SO_radius"] / (edges * unit),
            columns["r100_L2com"] / columns["r10_L2com"],
        )
        depths = sizes / columns["SO_radius"] / (np.log1p(c) * (1 / c + 1) - 1)
    return np.where(np.isfinite(depths), depths, 0)


@kernel
def _shrink(points: Array) -> Array:
    """The mean of the points in a sphere that shrinks by 5% at a time, down to 1% of them or 50."""
    centre = np.zeros(3)
    inside = points.copy()
    count = len(points)
    radius = np.inf
    fewest = max(_FEWEST_IN_SPHERE, len(points) // 100)
    while True:
        for axis in range(3):
            centre[axis] = 0
            for row in range(count):
                centre[axis] += inside[row, axis] / count
        kept = 0
        farthest = 0.0
        for row in range(count):
            square = 0.0
            for axis in range(3):
                square += (inside[row, axis] - centre[axis]) ** 2
                inside[kept, axis] = inside[row, axis]
            farthest = max(farthest, square)
            kept = kept + (square < radius**2)
        if kept < fewest or farthest == 0:
            return centre
        count = kept
        radius = _SHRINKING * min(radius, np.sqrt(farthest))
