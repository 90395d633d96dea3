"""P³M forces in plain numpy, which every GPU must reproduce before a run.

The CPU backend could serve, but its gravity takes a minute to compile.
"""

import dataclasses
import itertools

import numpy as np
from numpy.polynomial.polynomial import polyval

from nbody.backends.interface import Backend
from nbody.box import FIXED_POINT_RANGE, Box
from nbody.force_split import ForceSplit, difference_response, split_at
from nbody.gravity.accuracy import PRESETS, SPLINE_PER_PLUMMER, Grids
from nbody.gravity.p3m import total_forces
from nbody.hardware.trials import difference_between, sample_positions
from nbody.kernels.arrays import Array

_SIDE, _STRIDE = 16, 16  # the particles on a side, and among how many one is checked
# By the tolerance for nodes. With none, only rounding differs; with one, the multipoles too.
_ALLOWED = {0.0: 5e-4, 0.01: 2e-3}


def check_forces(backend: Backend) -> str | None:
    """What is wrong with a backend's forces on 4096 clustered particles, if anything is."""
    position = sample_positions(_SIDE)
    box = Box(1.0, _SIDE**3, 1.0)
    softening = box.spacing / 40
    accuracy = PRESETS["standard"]
    grids = Grids.choose(box, accuracy, softening)
    rows = slice(0, None, _STRIDE)
    split = split_at(grids.mesh / grids.cells)
    points = position / FIXED_POINT_RANGE
    expected = _mesh_force(points, split, grids.mesh)[rows]
    expected += _pair_force(points[rows], points, split, grids.cells, softening)
    for tolerance, allowed in _ALLOWED.items():
        settings = dataclasses.replace(accuracy, node_tolerance=tolerance)
        found = total_forces(backend, position, box, softening, settings)[rows]
        if not (difference := difference_between(expected, found)) <= allowed:
            return f"forces that differ from the CPU's by {difference:.2g} ({allowed:g} is allowed)"
    return None


def _pair_force(
    targets: Array, points: Array, split: ForceSplit, cells: int, softening: float
) -> Array:
    """In a box of side 1, summed over every pair within one cell side."""
    apart = ((points - targets[:, None] + 0.5) % 1 - 0.5) * cells
    r = np.linalg.norm(apart, axis=-1)
    radius = SPLINE_PER_PLUMMER * softening * cells
    spline = polyval(r / radius, [10, -15, 6]) / radius**3
    direct = np.where(r < radius, spline, np.maximum(r, radius) ** -3)
    strength = np.where(r < 1, direct - polyval(r * r, split.mesh_part), 0)
    force: Array = (strength[..., None] * apart).sum(axis=1) * cells**2
    return force


def _mesh_force(points: Array, split: ForceSplit, side: int) -> Array:
    """In a box of side 1, by cubic B-splines and four-point differences."""
    cells, t = np.divmod(points * side, 1)
    weights = (
        np.array([(1 - t) ** 3, 4 - 3 * t * t * (2 - t), 1 + 3 * t * (1 + t - t * t), t**3]) / 6
    )
    steps = np.array(list(itertools.product(range(4), repeat=3)))
    shares = weights[steps[:, 0], :, 0] * weights[steps[:, 1], :, 1] * weights[steps[:, 2], :, 2]
    corners = cells.T.astype(np.int64)[:, None] + steps.T[..., None] - 1
    nodes = np.ravel_multi_index(tuple(corners), (side,) * 3, mode="wrap")
    counts = np.bincount(nodes.ravel(), shares.ravel(), side**3).reshape((side,) * 3)
    waves = 2 * np.pi * np.fft.fftfreq(side)
    potential = np.fft.fftn(counts) * split.influence([np.abs(waves)] * 3) * side**2
    slopes = np.ix_(*[1j * difference_response(waves)] * 3)
    fields = (np.fft.ifftn(potential * slope).real.ravel() for slope in slopes)
    return np.column_stack([(field[nodes] * shares).sum(axis=0) for field in fields])
