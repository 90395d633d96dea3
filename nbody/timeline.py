"""When particles are kicked: the length of a mesh step, and the rungs inside it."""

import math

import numpy as np

from nbody.arrays import Array
from nbody.cosmology import HUBBLE_CONSTANT, Cosmology
from nbody.gravity.accuracy import Accuracy

DEEPEST_RUNG = 16
TICKS = 1 << DEEPEST_RUNG
"""A mesh step in integer ticks, uniform in ln a. A step on rung r lasts TICKS >> r."""

_SPANS = TICKS >> np.arange(DEEPEST_RUNG + 1)


def next_scale_factor(
    cosmology: Cosmology, accuracy: Accuracy, now: float, stop: float, fall_time: float
) -> float:
    """The end of the next mesh step: the way to `stop` is cut into equal steps that are allowed.

    `fall_time` is √(cell side / rms mesh acceleration), in (Mpc/h)/(km/s). A kick once a step
    holds orbits about |g| Δt²/12 too wide, which is what lowers the small-scale power.
    """
    hubble = HUBBLE_CONSTANT * float(cosmology.expansion_rate(now))
    allowed = min(accuracy.largest_step, math.sqrt(accuracy.mesh_tolerance) * fall_time * hubble)
    remaining = math.log(stop / now)
    steps = math.ceil(remaining / allowed - 1e-9)
    return stop if steps <= 1 else now * math.exp(remaining / steps)


def next_tick(tick: int, deepest: int) -> int:
    """The first tick after `tick` at which a step of the deepest rung in use ends."""
    span = TICKS >> deepest
    return (tick // span + 1) * span


def shallowest_rung(tick: int) -> int:
    """The shallowest rung with a step boundary at `tick`."""
    return DEEPEST_RUNG + 1 - (tick & -tick).bit_length() if tick else 0


class Timeline:
    """One mesh step from scale factor `start` to `end`. Arrays have one entry per rung."""

    def __init__(self, cosmology: Cosmology, start: float, end: float) -> None:
        self.start, self.end = start, end
        self._cosmology = cosmology

    def scale_factor(self, tick: int) -> float:
        """The scale factor at a tick; exact at both ends."""
        return self.end if tick == TICKS else float(self._between(np.array(tick)))

    def midpoints(self, tick: int) -> Array:
        """The scale factors halfway through the steps that are under way just after `tick`."""
        return self._between((tick // _SPANS + 0.5) * _SPANS)

    def opening_kicks(self, tick: int) -> Array:
        """∫dt/a over the first half of the steps that start at `tick`; none at the end."""
        if tick == TICKS:
            return np.zeros(len(_SPANS))
        kicks: Array = self._cosmology.kick_factor(self.scale_factor(tick), self.midpoints(tick))
        return kicks

    def closing_kicks(self, tick: int) -> Array:
        """∫dt/a over the second half of the steps that end at `tick`; none at the start."""
        if tick == 0:
            return np.zeros(len(_SPANS))
        middle = self.midpoints(tick - 1)
        kicks: Array = self._cosmology.kick_factor(middle, self.scale_factor(tick))
        return kicks

    def acceleration_limits(self, tick: int, tolerance: float, softening: float) -> Array:
        """The greatest a²·|g| that each rung may carry under Δt ≤ √(2 η ε / |g|).

        g is the proper acceleration in (km/s)²/(Mpc/h); `softening` is comoving, in Mpc/h.
        """
        a = self.scale_factor(tick)
        hubble = HUBBLE_CONSTANT * self._cosmology.expansion_rate(a)
        durations = math.log(self.end / self.start) / hubble * _SPANS / TICKS
        limits: Array = 2 * tolerance * softening * a**3 / durations**2
        return limits

    def last_rung(self, tolerance: float, softening: float, greatest: float) -> int:
        """The shallowest rung whose limit, at the start, admits an a²·|g| of `greatest`."""
        limits = self.acceleration_limits(0, tolerance, softening)
        return min(DEEPEST_RUNG, int(np.searchsorted(limits, greatest)))

    def _between(self, ticks: Array) -> Array:
        values: Array = self.start * np.exp(math.log(self.end / self.start) * ticks / TICKS)
        return values
