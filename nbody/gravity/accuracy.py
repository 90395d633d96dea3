"""The accuracy presets, the softening, and the grids that follow from them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from nbody.box import Box
from nbody.errors import InputError

SPLINE_PER_PLUMMER = 2.15517
"""Abacus's spline radius over the Plummer length that gives the same least orbital time."""

_FEWEST_CELLS = 3  # so that a cell's neighbours on either side are different cells
_SMALLEST_MESH = 32
_NODES_PER_SPACING = 2
_FINE_SPACING, _COARSE_SPACING = 0.5, 2.0  # Mpc/h: those at which the tolerances were measured


class Tolerances(NamedTuple):
    """What limits the steps."""

    largest_step: float  # Δ ln a of a mesh step
    mesh: float  # the most that rms |g| Δt² of the mesh force may be, in cell sides
    pair: float  # η in Δt ≤ √(2 η ε / |g|), for the pair force
    deepest: float  # the η, for the greatest force in the box, that sets the last rung


@dataclass(frozen=True)
class Accuracy:
    """Every setting that trades time for error."""

    cutoff: float  # the least reach of the pair force, in mesh spacings
    node_tolerance: float  # see `nbody.backends.interface.ShortRange`
    refined: bool  # reciprocal roots to rounding, instead of the processor's estimate
    tolerances: Tolerances
    long_tolerances: Tolerances  # those that `with_long_steps` puts in their place
    has_slack: bool = False  # whether it lengthens the mesh steps of coarse boxes
    long_steps: bool = False
    """Kicks are exact for linear growth, early steps are longer, and neighbours share a rung."""

    def with_long_steps(self, spacing: float) -> "Accuracy":
        """For particles at this mean spacing (Mpc/h). Coarse boxes have accuracy to spare."""
        coarseness = min(max(spacing, _FINE_SPACING), _COARSE_SPACING) / _FINE_SPACING
        slack = coarseness if self.has_slack else 1.0
        given = self.long_tolerances
        # A wider η would empty their halos' cores, and a shallower last rung lower their power.
        widened = given._replace(
            largest_step=given.largest_step * slack**0.25, mesh=given.mesh * slack**0.75
        )
        return replace(self, tolerances=widened, long_steps=True)


_FAST_STEPS = Tolerances(0.08, 0.012, 0.08, 0.3), Tolerances(0.1, 0.03, 0.25, 0.7)
_STANDARD_STEPS = Tolerances(0.04, 0.003, 0.012, 0.12), Tolerances(0.05, 0.009, 0.1, 0.3), True
_HIGH_STEPS = Tolerances(0.02, 0.001, 0.006, 0.04), Tolerances(0.025, 0.002, 0.02, 0.06)
PRESETS = {
    "fast": Accuracy(4.0, 0.5, False, *_FAST_STEPS),
    "standard": Accuracy(4.0, 0.15, False, *_STANDARD_STEPS),
    "precise": Accuracy(4.4, 0.012, False, *_STANDARD_STEPS),
    "high": Accuracy(6.0, 0.008, True, *_HIGH_STEPS),
}


def preset(name: str) -> Accuracy:
    """The settings of "fast", "standard", "precise" or "high"."""
    if name not in PRESETS:
        raise InputError(f"accuracy must be one of {', '.join(PRESETS)}, not {name!r}")
    return PRESETS[name]


@dataclass(frozen=True)
class Softening:
    """Plummer-equivalent lengths in Mpc/h: fixed in proper units, up to a comoving cap."""

    proper: float
    comoving_cap: float

    def comoving(self, scale_factor: float) -> float:
        """The comoving Plummer-equivalent length at that time."""
        return min(self.proper / scale_factor, self.comoving_cap)


@dataclass(frozen=True)
class Grids:
    """Mesh nodes and cells per side. They follow from the problem alone, never from the ranks."""

    mesh: int
    cells: int

    @classmethod
    def choose(cls, box: Box, accuracy: Accuracy, largest_softening: float) -> "Grids":
        """Grids whose cells are as wide as the cut-off, and no narrower than the spline."""
        side = box.particles_per_side
        if side.is_integer():
            # On a mesh that repeats with the initial lattice, the mesh's errors cancel as the
            # lattice's own forces do. That is worth a slow FFT length.
            mesh = _NODES_PER_SPACING * int(side)
            mesh *= math.ceil(_SMALLEST_MESH / mesh)
        else:
            mesh = _fast_length(max(_SMALLEST_MESH, _NODES_PER_SPACING * side))
        # Even in a tiny box a cell spans half a spacing, which density kernels rely on.
        cells = min(int(mesh / accuracy.cutoff), max(_FEWEST_CELLS, int(2 * side)))
        spline = SPLINE_PER_PLUMMER * largest_softening
        if spline * cells > box.size:
            cells = int(box.size / spline)
            mesh = min(mesh, _fast_length(2 * cells * accuracy.cutoff))
        if cells < _FEWEST_CELLS:
            limit = box.size / (_FEWEST_CELLS * SPLINE_PER_PLUMMER)
            raise InputError(
                f"a comoving softening of {largest_softening:g} Mpc/h is too large for a box of "
                f"{box.size:g} Mpc/h; the most is {limit:.3g}"
            )
        return cls(mesh, cells)


def _fast_length(least: float) -> int:
    """The least even FFT length of this size or more with no large prime factor."""
    from scipy.fft import next_fast_len  # slow to import, and cubes of particles do without it

    return 2 * int(next_fast_len(math.ceil(least / 2)))
