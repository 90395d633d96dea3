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
_TIGHTEST = 0.2  # the scale factor before which the tolerances stay as they are
_HOT_POWER = -2.5


class Tolerances(NamedTuple):
    """What limits the steps."""

    largest_step: float  # Δ ln a of a mesh step
    longest_step: float  # to which that may be stretched at early times
    mesh: float  # the most that rms |g| Δt² of the mesh force may be, in cell sides
    pair: float  # η in Δt ≤ √(2 η ε / |g|), for the pair force
    deepest: float  # the η, for the greatest force in the box, that sets the last rung
    # For long steps: see `nbody.backends.interface.RungRule`.
    block: float = 32
    hot: float = math.inf  # encounters are fast from this squared speed, in G m / ε, today
    orbit: float = 0.28  # the most that g Δt may then be, over that speed
    easing: float = 1.0  # multiplies `deepest` from rung 3, which only clusters' cores would pass
    # Early halos are few softenings wide, so `pair` and `deepest` go as these powers of a.
    pair_power: float = 0.0
    deepest_power: float = 0.0

    def at(self, scale_factor: float) -> "Tolerances":
        """With the two η and `hot` of that time."""
        a = min(max(scale_factor, _TIGHTEST), 1.0)
        return self._replace(
            pair=self.pair * a**self.pair_power,
            deepest=self.deepest * a**self.deepest_power,
            hot=self.hot * a**_HOT_POWER,
        )


_BySpacing = tuple[tuple[float, Tolerances], ...]
"""Each with the mean spacing (Mpc/h) at which it was measured, ascending."""


@dataclass(frozen=True)
class Accuracy:
    """Every setting that trades time for error."""

    cutoff: float  # the least reach of the pair force, in mesh spacings
    node_tolerance: float  # see `nbody.backends.interface.ShortRange`
    refined: bool  # reciprocal roots to rounding, instead of the processor's estimate
    tolerances: Tolerances
    long_tolerances: _BySpacing
    long_steps: bool = False
    """Kicks are exact for linear growth, early steps are longer, and neighbours share a rung."""

    def with_long_steps(self, spacing: float) -> "Accuracy":
        """For particles at this mean spacing (Mpc/h), geometrically between the measured ones."""
        finer = [knot for knot in self.long_tolerances if knot[0] <= spacing]
        low, below = (finer or self.long_tolerances[:1])[-1]
        high, above = self.long_tolerances[min(len(finer), len(self.long_tolerances) - 1)]
        share = math.log(spacing / low, high / low) if high > low else 0.0
        pairs = zip(below, above, strict=True)
        between = Tolerances(*(_between(a, b, share) for a, b in pairs))
        return replace(self, tolerances=between, long_steps=True)


def _between(a: float, b: float, share: float) -> float:
    if a == b:
        return a
    return float(a * (b / a) ** share) if a and b else a + (b - a) * share


# A light cone's velocities err by the square of the longest step.
_FAST_STEPS = (
    Tolerances(0.08, 0.08, 0.012, 0.08, 0.3),
    ((0.5, Tolerances(0.08, 0.126, 0.02, 0.2, 0.45)), (2, Tolerances(0.1, 0.126, 0.02, 0.1, 0.35))),
)
_FINE = Tolerances(
    0.05, 0.126, 0.009, 0.09, 0.25, hot=3.5, easing=2.2, pair_power=0.05, deepest_power=0.8
)
_COARSE = Tolerances(0.06, 0.126, 0.009, 0.145, 0.2, block=8, hot=20, pair_power=0.8)
_STANDARD_STEPS = (
    Tolerances(0.04, 0.04, 0.003, 0.012, 0.12),
    (
        (0.5, _FINE),
        # Its waves cross during the stretched steps.
        (1, _FINE._replace(largest_step=0.055, mesh=0.006, easing=1, pair_power=0.2)),
        (2, _COARSE),
        (4, _COARSE._replace(pair=0.08, pair_power=0.5)),
    ),
)
_HIGH_STEPS = (
    Tolerances(0.02, 0.02, 0.001, 0.006, 0.04),
    ((1, Tolerances(0.025, 0.05, 0.002, 0.02, 0.06)),),
)
PRESETS = {
    "fast": Accuracy(4.0, 0.5, False, *_FAST_STEPS),
    "standard": Accuracy(4.0, 0.15, False, *_STANDARD_STEPS),
    "precise": Accuracy(4.4, 0.012, False, *_STANDARD_STEPS),
    "high": Accuracy(6.0, 0.008, True, *_HIGH_STEPS),
}

_EARLIER_STANDARD = (
    (0.5, Tolerances(0.05, 0.126, 0.009, 0.1, 0.3)),
    (2, Tolerances(0.05 * 4**0.25, 0.126, 0.009 * 4**0.75, 0.1, 0.3)),
)
_EARLIER_STEPS: dict[str, _BySpacing] = {
    "fast": ((1, Tolerances(0.1, 0.2, 0.03, 0.25, 0.7)),),
    "standard": _EARLIER_STANDARD,
    "precise": _EARLIER_STANDARD,
}


def preset(name: str, has_earlier_steps: bool = False) -> Accuracy:
    """The settings of "fast", "standard", "precise" or "high"; perhaps with format 4's steps."""
    if name not in PRESETS:
        raise InputError(f"accuracy must be one of {', '.join(PRESETS)}, not {name!r}")
    if has_earlier_steps and name in _EARLIER_STEPS:
        return replace(PRESETS[name], long_tolerances=_EARLIER_STEPS[name])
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
