"""The accuracy presets, the softening, and the grids that follow from them."""

import math
from dataclasses import dataclass

from scipy.fft import next_fast_len

from nbody.box import Box
from nbody.errors import InputError

SPLINE_PER_PLUMMER = 2.15517
"""Abacus's spline radius over the Plummer length that gives the same least orbital time."""

_FEWEST_CELLS = 3  # so that a cell's neighbours on either side are different cells
_SMALLEST_MESH = 32


@dataclass(frozen=True)
class Accuracy:
    """Every setting that trades time for error."""

    mesh_per_particle: float  # mesh nodes per mean particle spacing
    cutoff: float  # the least reach of the pair force, in mesh spacings
    opening_angle: float  # a node's rms radius over its distance, for its quadrupole to be used
    refined: bool  # reciprocal roots to rounding, instead of 14 bits
    largest_step: float  # Δ ln a of a mesh step
    largest_travel: float  # rms distance moved in a mesh step, in cell sides
    step_tolerance: float  # η in Δt ≤ √(2 η ε / |g|), for the pair force


PRESETS = {
    "fast": Accuracy(1.0, 4.0, 1.0, False, 0.06, 0.15, 0.15),
    "standard": Accuracy(2.0, 4.5, 0.6, False, 0.03, 0.2, 0.05),
    "high": Accuracy(2.0, 8.0, 0.3, True, 0.02, 0.08, 0.02),
}


def preset(name: str) -> Accuracy:
    """The settings of "fast", "standard" or "high"."""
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
        wanted = max(_SMALLEST_MESH, accuracy.mesh_per_particle * box.particles_per_side)
        mesh = 2 * next_fast_len(math.ceil(wanted / 2), real=True)
        cells = int(mesh / accuracy.cutoff)
        spline = SPLINE_PER_PLUMMER * largest_softening
        if spline * cells > box.size:
            cells = int(box.size / spline)
            mesh = min(mesh, 2 * next_fast_len(math.ceil(cells * accuracy.cutoff), real=True))
        if cells < _FEWEST_CELLS:
            limit = box.size / (_FEWEST_CELLS * SPLINE_PER_PLUMMER)
            raise InputError(
                f"a comoving softening of {largest_softening:g} Mpc/h is too large for a box of "
                f"{box.size:g} Mpc/h; the most is {limit:.3g}"
            )
        return cls(mesh, cells)
