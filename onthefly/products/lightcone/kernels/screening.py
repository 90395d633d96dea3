"""Settle most of a cone's crossings in single precision, without finding when they cross.

An image stays within half its move of its path's middle. If that ball, widened for rounding, lies
in one pixel and on one side of every cut, then `sky.py` would give the same answer.
"""

import math

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, inlined, subroutine
from onthefly.products.lightcone.kernels.sky import Cone, belt_number, binned, first_of_ring

TABLE_ROWS = 11
UNSEEN, UNSURE = -1.0, -2.0

_ZERO, _HALF, _ONE, _TWO, _THREE, _FOUR = (as_float32(value) for value in (0, 0.5, 1, 2, 3, 4))
_SLOPE = as_float32(0.75)
_BELT = as_float32(2 / 3)
_FAR = as_float32(math.sqrt(2) - 1)
_SERIES = tuple(as_float32((-1) ** n / (2 * n + 1) * (2 / math.pi)) for n in range(8))
_ROUNDING = as_float32(2e-6)  # radians: some four times the worst
_WIDEST = as_float32(0.01)  # of a ball, in radians, so that it is flat to 1%
_STRETCH = as_float32(2.5)  # pixels' coordinates change by at most 2.2 nside per radian


@subroutine
def screen(cone: Cone, table: Array, count: int, pixels: Array) -> None:
    """Write each `binned` pixel, `UNSEEN` or `UNSURE`, as float64.

    The float32 table's first four rows are the paths' middles and half their lengths.
    """
    x, y, z, slack = table[0], table[1], table[2], table[3]
    axial, quarters, inside, sure = table[4], table[5], table[6], table[7]
    rising = table[8]
    falling = table[9]
    shells = table[10]
    nside = as_float32(cone.nside)
    farthest, nearest = as_float32(cone.farthest), as_float32(cone.nearest)
    for n in range(count):
        quarters[n] = _quarter_turns(x[n], y[n])
    for n in range(count):  # from here on, all is on the unit sphere
        inverse = _ONE / np.sqrt(x[n] * x[n] + y[n] * y[n] + z[n] * z[n])
        x[n], y[n], z[n] = x[n] * inverse, y[n] * inverse, z[n] * inverse
        slack[n] = slack[n] * inverse + _ROUNDING
        inside[n] = inverse
    per_length = as_float32(cone.bins.per_length)
    for n in range(count):
        shells[n] = per_length / inside[n] if per_length else _HALF
    for n in range(count):  # how far inside the cuts, in radians or less
        axial[n] = np.sqrt(x[n] * x[n] + y[n] * y[n])
        depth = _less(farthest * inside[n] - _ONE, _ONE - nearest * inside[n])
        inside[n] = _less(
            depth, _less(z[n] - as_float32(cone.dec[0]), as_float32(cone.dec[1]) - z[n])
        )
    a = as_float32(cone.direction[0])
    b = as_float32(cone.direction[1])
    c = as_float32(cone.direction[2])
    sine, cosine = as_float32(cone.cap[0]), as_float32(cone.cap[1])
    for n in range(count if sine or cosine else 0):
        u = y[n] * c - z[n] * b
        v = z[n] * a - x[n] * c
        w = x[n] * b - y[n] * a
        rim = (x[n] * a + y[n] * b + z[n] * c) * sine - np.sqrt(u * u + v * v + w * w) * cosine
        inside[n] = _less(inside[n], rim)
    start, width = as_float32(cone.ra[0]), as_float32(cone.ra[1])
    for n in range(count if cone.ra[1] < 4 else 0):
        turned = quarters[n] - start + (_FOUR if quarters[n] < start else _ZERO)
        edge = _less(_less(turned, abs(width - turned)), _less(_FOUR - turned, _ONE))
        inside[n] = _less(inside[n], (edge if turned < width else -edge) * axial[n])
    for n in range(count):
        middle = quarters[n] + _HALF
        slope = _SLOPE * z[n]
        height = abs(z[n])
        from_pole = axial[n] * np.sqrt(_THREE / (_ONE + height))
        share = quarters[n] - np.floor(quarters[n])
        rising[n] = nside * (middle - slope if height < _BELT else share * from_pole)
        falling[n] = nside * (middle + slope if height < _BELT else (_ONE - share) * from_pole)
    for n in range(count):
        gap = _less(to_whole(rising[n]), to_whole(falling[n]))
        is_clear = (gap > _STRETCH * nside * slack[n]) & (abs(abs(z[n]) - _BELT) > _TWO * slack[n])
        is_clear &= to_whole(shells[n]) > _TWO * slack[n] * shells[n]
        is_in = inside[n] > _TWO * slack[n]
        is_out = inside[n] < -_TWO * slack[n]
        verdict = _ONE if is_in & is_clear else as_float32(UNSEEN if is_out else UNSURE)
        sure[n] = verdict if slack[n] < _WIDEST else as_float32(UNSURE)
    side = float(cone.nside)
    polar = 0
    for n in range(count):
        pixel = belt_number(side, _whole(rising[n]), _whole(falling[n]))
        pixels[n] = pixel if sure[n] > _ZERO else sure[n]
        polar += abs(z[n]) >= _BELT
    for n in range(count if polar else 0):
        place = _whole(rising[n])
        ring = place + np.floor(falling[n]) + 1
        pixel = first_of_ring(side, ring, z[n] > _ZERO) + np.floor(quarters[n]) * ring + place
        pixels[n] = pixel if (sure[n] > _ZERO) & (abs(z[n]) >= _BELT) else pixels[n]
    for n in range(count):
        place = binned(cone.bins, _whole(shells[n]), pixels[n])
        pixels[n] = place if sure[n] > _ZERO else pixels[n]


@inlined
def _less(a: float, b: float) -> float:
    return a if a < b else b


@inlined
def _whole(value: float) -> float:
    return np.float64(np.floor(value))


@inlined
def to_whole(value: float) -> float:
    """The distance to the nearest whole number, in single precision."""
    gap: float = abs(value - np.floor(value + _HALF))
    return gap


@inlined
def _quarter_turns(x: float, y: float) -> float:
    low = _less(abs(x), abs(y))
    high = abs(y) if abs(x) < abs(y) else abs(x)
    is_far = low > _FAR * high
    tangent = (low - high if is_far else low) / (low + high if is_far else high)
    series = _ZERO
    square = tangent * tangent
    for term in range(6, -1, -2):
        series = (_SERIES[term] + square * _SERIES[term + 1]) + series * (square * square)
    angle = series * tangent + (_HALF if is_far else _ZERO)
    angle = _ONE - angle if abs(y) > abs(x) else angle
    angle = _TWO - angle if x < _ZERO else angle
    return _FOUR - angle if y < _ZERO else angle
