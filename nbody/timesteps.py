"""When particles are kicked: the length of a mesh step, and the rungs inside it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nbody.cosmology import HUBBLE_CONSTANT, Cosmology
from nbody.gravity.accuracy import Accuracy, Tolerances
from nbody.kernels.arrays import Array

DEEPEST_RUNG = 16
TICKS = 1 << DEEPEST_RUNG
"""A mesh step in integer ticks, uniform in ln a. A step on rung r lasts TICKS >> r."""

_SPANS = TICKS >> np.arange(DEEPEST_RUNG + 1)

_TICKS_AT_ONCE = 16

_EARLY, _MOST_STRETCH = 0.55, 2.0  # before this scale factor, steps may lengthen as 1/a

# Gauss's rule on [0, 1], and the integrals from 0 to each node of a cubic through the nodes.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2
_POWERS = np.vander(_NODES, 5, increasing=True)
_PARTIAL_WEIGHTS = _POWERS[:, 1:] / np.arange(1, 5) @ np.linalg.inv(_POWERS[:, :4])


def largest_step(accuracy: Accuracy, scale_factor: ArrayLike) -> Any:
    """The limit on Δ ln a. Late steps stay short, since each is one shell of a light cone."""
    stretch = np.clip(_EARLY / np.asarray(scale_factor), 1.0, _MOST_STRETCH)
    return np.minimum(accuracy.tolerances.largest_step * stretch, accuracy.tolerances.longest_step)


def next_scale_factor(
    cosmology: Cosmology, accuracy: Accuracy, now: float, stop: float, fall_time: float
) -> float:
    """The end of the next mesh step: the way to `stop` is cut into equal steps that are allowed.

    `fall_time` is √(cell side / rms mesh acceleration), in (Mpc/h)/(km/s).
    """
    hubble = HUBBLE_CONSTANT * float(cosmology.expansion_rate(a=now))
    allowed = math.sqrt(accuracy.tolerances.mesh) * fall_time * hubble
    allowed = min(allowed, float(largest_step(accuracy, now)))
    remaining = math.log(stop / now)
    steps = math.ceil(remaining / allowed - 1e-9)
    return stop if steps <= 1 else now * math.exp(remaining / steps)


def lead_of(accuracy: Accuracy, length: float, leaves_stop: bool, reaches_stop: bool) -> float:
    """`Timeline`'s lead for a step of this Δ ln a: Gregory's correction to the trapezium rule.

    A kick once a step holds orbits g Δt²/12 too wide, which lowers the small-scale power. The step
    before a stop takes that out, and the step after it puts it back, so that it does not add up.
    """
    if not accuracy.long_steps:
        return 0.0
    # Stretched steps are nearly linear, where the kicks have no such error.
    return (
        (reaches_stop - leaves_stop) / 12 / max(1.0, length / accuracy.tolerances.largest_step) ** 2
    )


def next_tick(tick: int, deepest: int) -> int:
    """The first tick after `tick` at which a step of the deepest rung in use ends."""
    span = TICKS >> deepest
    return (tick // span + 1) * span


def shallowest_rung(tick: int) -> int:
    """The shallowest rung with a step boundary at `tick`."""
    return DEEPEST_RUNG + 1 - (tick & -tick).bit_length() if tick else 0


class Timeline:
    """One mesh step from scale factor `start` to `end`. Arrays have one entry per rung.

    `lead` is the share of rung 0's kick that is moved from the step's end to its start.
    """

    def __init__(
        self, cosmology: Cosmology, start: float, end: float, follows_growth: bool, lead: float = 0
    ) -> None:
        self.start = start
        self.end = end
        self._cosmology = cosmology
        self._follows_growth = follows_growth
        self._leads = np.where(_SPANS == TICKS, lead, 0.0)
        self._known_kicks: dict[int, Any] = {}

    def scale_factor(self, tick: int) -> float:
        """The scale factor at a tick; exact at both ends."""
        return self.end if tick == TICKS else float(self._between(np.array(tick)))

    def midpoints(self, tick: int) -> Array:
        """The scale factors to which the steps under way just after `tick` have been kicked."""
        return self._between((tick // _SPANS + 0.5 + self._leads) * _SPANS)

    def opening_kicks(self, tick: int) -> Array:
        """The share of ∫dt/a that opens the steps that start at `tick`; none at the end."""
        if tick == TICKS:
            return np.zeros(len(_SPANS))
        if self._follows_growth:
            return self._growing_kicks(tick)[1]
        kicks: Array = self._cosmology.kick_factor(self.scale_factor(tick), self.midpoints(tick))
        return kicks

    def closing_kicks(self, tick: int) -> Array:
        """The share that closes the steps that end at `tick`; none at the start."""
        if tick == 0:
            return np.zeros(len(_SPANS))
        if self._follows_growth:
            return self._growing_kicks(tick)[0]
        middle = self.midpoints(tick - 1)
        kicks: Array = self._cosmology.kick_factor(middle, self.scale_factor(tick))
        return kicks

    def acceleration_limits(self, tick: int, tolerance: float, softening: float) -> Array:
        """The greatest a²·|g| that each rung may carry under Δt ≤ √(2 η ε / |g|).

        g is the proper acceleration in (km/s)²/(Mpc/h); `softening` is comoving, in Mpc/h.
        """
        a = self.scale_factor(tick)
        hubble = HUBBLE_CONSTANT * self._cosmology.expansion_rate(a=a)
        durations = math.log(self.end / self.start) / hubble * _SPANS / TICKS
        limits: Array = 2 * tolerance * softening * a**3 / durations**2
        return limits

    def last_rung(self, tolerances: Tolerances, softening: float, greatest: float) -> int:
        """The shallowest rung whose limit, at the start, admits an a²·|g| of `greatest`."""
        limits = self.acceleration_limits(0, tolerances.deepest, softening)
        limits[3:] *= tolerances.easing
        return min(DEEPEST_RUNG, int(np.searchsorted(limits, greatest)))

    def _growing_kicks(self, tick: int) -> tuple[Array, Array]:
        """Kicks that land the linear growing mode exactly, for the steps before and after `tick`.

        A drift needs the step's mean momentum. That differs from the momentum at `tick` by the
        force there times ∫(1 - s) (D / D there) dt/a, where s is the share of the drift so far.
        """
        if tick not in self._known_kicks:  # the next sub-steps' come at hardly any cost
            ticks = np.arange(tick, TICKS + 1, tick & -tick or TICKS)[:_TICKS_AT_ONCE]
            self._known_kicks = dict(zip(ticks.tolist(), self._kicks_at(ticks), strict=True))
        closing, opening = self._known_kicks[tick]
        return closing, opening

    def _kicks_at(self, ticks: Array) -> Array:
        cosmology = self._cosmology
        now = np.where(ticks == TICKS, self.end, self._between(ticks))[:, None, None, None]
        direction = np.array([-1, 1])[:, None, None]
        lengths = math.log(self.end / self.start) * _SPANS / TICKS
        a = now * np.exp(direction * lengths[:, None] * _NODES)
        kicks = 1 / (a * HUBBLE_CONSTANT * cosmology.expansion_rate(a=a))
        drifts = kicks / a
        shares = _up_to_nodes(drifts) / (drifts * _WEIGHTS).sum(axis=-1, keepdims=True)
        # A rate that is 1% off changes only the leapfrog's own small error, by about 1%.
        clustering = cosmology.omega_particles / cosmology.omega_m
        rates = (clustering * cosmology.matter_fraction(a=a)) ** 0.55
        growths = np.exp(direction * lengths[:, None] * _up_to_nodes(rates))
        weights = (1 - shares) * growths + direction * self._leads[:, None]
        integrals: Array = lengths * (_WEIGHTS * kicks * weights).sum(axis=-1)
        return integrals

    def _between(self, ticks: Array) -> Array:
        values: Array = self.start * np.exp(math.log(self.end / self.start) * ticks / TICKS)
        return values


def _up_to_nodes(values: Array) -> Array:
    """For each row of values at the nodes, its integrals from 0 to each."""
    integrals: Array = (values[..., None, :] * _PARTIAL_WEIGHTS).sum(axis=-1)
    return integrals
