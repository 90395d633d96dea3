"""The Zel'dovich approximation of a run's own initial field, as a control variate for its power.

Its particles start on a lattice of N sites in a volume V, so their mean power over all seeds is
exactly (V/N) Σ_q exp(-ik·q) exp(K·[C(q) - C(0)]·K). C is the displacements' correlation, and K is k
with its part along the line of sight stretched by 1 + f. See Kokron et al. (2022).
"""

import functools
import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.interpolate import BarycentricInterpolator

from nbody.kernels.arrays import Array
from onthefly.statistics.pairs import team

_MOST_WAVES = 40  # beyond so many fundamentals, a bin's sample variance is under 1%
_DECORRELATED = 1.6  # k σ
_PAIRS = list(combinations_with_replacement(range(3), 2))


class Zeldovich(NamedTuple):
    """A control variate for `power_multipoles`, which `Run.zeldovich` makes.

    Attributes
    ----------
    box_size : float
        In Mpc/h.
    growth_rate : float
        f in redshift space, and 0 in real space.
    side : int
        That of the run's lattice.
    power : callable
        The linear spectrum at the epoch, in (Mpc/h)³, of k in h/Mpc.
    noise : callable
        Gives the run's modes of unit variance on a lattice of a given side, as numpy's rfftn does.
    """

    box_size: float
    growth_rate: float
    side: int
    power: Callable[[Array], Array]
    noise: Callable[[int], Array]


def useful_reach(control: Zeldovich) -> int:
    """In fundamentals. Shorter waves have lost their memory of the initial field."""
    waves = 2 * np.pi / control.box_size * np.geomspace(0.62, control.side / 2, 200)
    moved = math.sqrt(np.trapezoid(control.power(waves), waves) / (6 * np.pi**2))
    reach = _DECORRELATED / moved * control.box_size / (2 * np.pi)
    return max(1, min(math.ceil(reach), _MOST_WAVES, (control.side - 1) // 2))


def particles_and_mean(control: Zeldovich, reach: int, axis: int) -> tuple[Array, Array]:
    """Positions in Mpc/h, and their mean power by x and y from -`reach`, and by z from 0.

    The mean is for axes that are turned so that z is the line of sight.
    """
    side = min(control.side, scipy.fft.next_fast_len(max(16, 4 * reach), True))
    fundamental = 2 * np.pi / control.box_size
    table = control.power(fundamental * np.sqrt(np.arange(1, 3 * (side // 2) ** 2 + 1)))
    waves, weights = _lattice(side, np.append(0, table) / control.box_size**3)
    modes = control.noise(side) * np.sqrt(weights) / fundamental
    sites = np.ix_(*[np.arange(side) * control.box_size / side] * 3)
    positions = np.empty((side, side, side, 3))
    for along, (wave, site) in enumerate(zip(waves, sites, strict=True)):
        stretch = 1 + control.growth_rate * (along == axis)
        positions[..., along] = site + stretch * _real(1j * wave * modes, side)
    mean = _mean_power(side, reach, control.box_size, control.growth_rate, table.tobytes())
    return positions.reshape(-1, 3), mean


def _lattice(side: int, variances: Array) -> tuple[tuple[Array, ...], Array]:
    """The integer waves, and their density's variance over k⁴. The Nyquist planes have none."""
    signed = np.rint(np.fft.fftfreq(side, 1 / side)).astype(np.int64)
    x, y, z = waves = np.ix_(signed, signed, np.arange(side // 2 + 1))
    squares = x * x + y * y + z * z
    is_kept = (2 * abs(x) < side) & (2 * abs(y) < side) & (2 * z < side)
    return waves, variances[squares] * is_kept / np.maximum(squares, 1) ** 2


def _real(modes: Array, side: int) -> Array:
    values: Array = scipy.fft.irfftn(modes, (side,) * 3, norm="forward", workers=team().count)
    return values


@functools.lru_cache(4)
def _mean_power(side: int, reach: int, box_size: float, rate: float, table: bytes) -> Array:
    """The sum is a Fourier transform for any one K, and is smooth in K, so it is interpolated."""
    variances = np.append(0, np.frombuffer(table)) / box_size**3
    waves, weights = _lattice(side, variances)
    stretch = np.array([1, 1, 1 + rate])
    # In these units K·C·K takes the integer wave vector.
    terms = np.array(
        [
            (1 + (i != j)) * stretch[i] * stretch[j] * _real(waves[i] * waves[j] * weights, side)
            for i, j in _PAIRS
        ],
        np.float32,
    )
    origin = terms[:, 0, 0, 0].astype(np.float64)
    steps = np.arange(reach + 1)
    count = math.ceil(4 + 2 * reach * math.sqrt(origin.max()))
    nodes = reach * np.sin(np.linspace(0, np.pi / 2, count)) ** 2 if count <= reach else steps
    shares = BarycentricInterpolator(nodes, np.eye(len(nodes)), rng=0)(steps).T
    corner = (slice(0, reach + 1),) * 3
    beyond_linear = np.zeros((reach + 1,) * 3)
    for place in np.ndindex((len(nodes),) * 3):
        if place[0] > place[1]:
            continue  # x and y are alike
        factors = np.array([nodes[place[i]] * nodes[place[j]] for i, j in _PAIRS])
        exponent = np.einsum("n,nxyz", factors.astype(np.float32), terms)
        damping = np.float32(factors @ origin)
        summand = np.exp(exponent - damping) - np.exp(-damping) * (1 + exponent)
        part = scipy.fft.rfftn(summand, workers=team().count)[corner].real
        part = part * np.einsum("x,y,z", *shares[[*place]])
        beyond_linear += part if place[0] == place[1] else part + part.swapaxes(0, 1)
    k = np.ix_(steps, steps, steps)
    damped = np.exp(-sum(each * k[i] * k[j] for each, (i, j) in zip(origin, _PAIRS, strict=True)))
    squares = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    linear = damped * weights[corner] * (squares + rate * k[2] ** 2) ** 2
    mirrored = abs(np.arange(-reach, reach + 1))
    mean: Array = box_size**3 * (linear + beyond_linear / side**3)[mirrored][:, mirrored]
    return mean
