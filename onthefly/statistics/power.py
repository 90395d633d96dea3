"""Multipoles of the power spectrum of points in a periodic box, on two interlaced meshes."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from onthefly.statistics.pairs import Points, checked_edges, team
from onthefly.statistics.zeldovich import Zeldovich, particles_and_mean, useful_reach

_USUAL_REACH, _MOST_REACH = 0.7, 0.8  # of the Nyquist wavenumber
_LARGEST_DEFAULT_MESH = 1024


@dataclass(frozen=True)
class PowerMultipoles:
    """The result of `power_multipoles`. A bin with no mode is NaN. `result["P0"]` works too.

    Attributes
    ----------
    k : ndarray
        The mean wavenumber of each bin's modes, in h/Mpc.
    modes : ndarray
        The number of wave vectors in each bin.
    P0, P2, P4 : ndarray
        The multipoles, in (Mpc/h)³.
    shot_noise : float
        What has been taken off every mode, in (Mpc/h)³.
    """

    k: Array
    modes: Array
    P0: Array
    P2: Array
    P4: Array
    shot_noise: float

    def __getitem__(self, name: str) -> Array:
        values: Array = vars(self)[name]
        return values


def power_multipoles(
    points: ArrayLike,
    box_size: float,
    edges: ArrayLike,
    others: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    axis: int = 2,
    mesh: int | None = None,
    control: Zeldovich | None = None,
) -> PowerMultipoles:
    """The power spectrum multipoles of points in a periodic box.

    Points are assigned by cubic B-splines to two interlaced meshes, and the window is divided out.

    Parameters
    ----------
    points : (N, 3) array_like
        Comoving positions in the periodic box, in Mpc/h. Put them in redshift space first if that
        is wanted.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The ascending edges of the bins, in h/Mpc.
    others : (M, 3) array_like, optional
        A second set of positions, for a cross spectrum. They are taken to be other objects, so no
        shot noise is subtracted.
    weights : (N,) array_like, optional
        A weight for each of the first points. The default is 1.
    other_weights : (M,) array_like, optional
        A weight for each of `others`.
    axis : int, default 2
        The axis of the box, 0, 1 or 2, that is the line of sight.
    mesh : int, optional
        Nodes per side. The default puts the last edge at 0.7 of the mesh's Nyquist wavenumber.
    control : Zeldovich, optional
        `Run.zeldovich` of the points' run and epoch. It takes most of the sample variance out of
        the long waves, and leaves the mean as it is.

    Returns
    -------
    PowerMultipoles
        P₀, P₂ and P₄ in (Mpc/h)³, without the shot noise.

    Examples
    --------
    >>> points = np.random.default_rng(1).uniform(0, 100, (1000, 3))
    >>> power_multipoles(points, 100, [0.1, 0.3, 0.5]).shot_noise
    1000.0
    """
    first = Points.of(points, box_size, weights, axis=axis)
    bins = checked_edges(edges, "edges")
    second = None if others is None else Points.of(others, box_size, other_weights, axis=axis)
    fundamental = 2 * np.pi / box_size
    side = _mesh_side(bins[-1] / fundamental, mesh)
    reach = int(bins[-1] / fundamental)
    one = _modes(first, box_size, side, reach)
    other = one if second is None else _modes(second, box_size, side, reach)
    noise = _shot_noise(first, box_size) * (second is None)
    power = box_size**3 * (one * other.conj()).real.astype(np.float64)
    if control is not None:
        if not math.isclose(control.box_size, box_size, rel_tol=1e-6):
            raise InputError(f"control is of a box of {control.box_size:g}, and not {box_size:g}")
        own, excess, places, cosines = _control(control, bins, axis)
        middle = slice(reach - own.shape[2] + 1, reach + own.shape[2])
        part = middle, middle, slice(0, own.shape[2])
        is_stretched = control.growth_rate != 0
        responses = [_response(m[part], own, places, cosines, is_stretched) for m in (one, other)]
        power[part] -= responses[0] * responses[1] * excess
    # Mode by mode, since a shell of the lattice's waves does not average L₄ to zero.
    power -= noise
    return _binned(power, fundamental, bins, noise)


def control_excess(control: Zeldovich, edges: Array) -> Array:
    """By how much a control variate's monopole exceeds its mean over all seeds, where it serves."""
    excess = _control(control, edges, 2)[1]
    return np.nan_to_num(_binned(excess, 2 * np.pi / control.box_size, edges, 0.0).P0)


def _binned(power: Array, fundamental: float, bins: Array, noise: float) -> PowerMultipoles:
    """From the power of each of `_modes`."""
    reach = power.shape[2] - 1
    y = np.arange(-reach, reach + 1)[:, None]
    z = np.arange(reach + 1)
    sums = np.zeros((5, len(bins) + 1))
    for x, plane in zip(range(-reach, reach + 1), power, strict=True):
        squares = x * x + y * y + z * z
        k = fundamental * np.sqrt(squares)
        cosines = z * z / np.maximum(squares, 1)
        counts = np.where(z > 0, 2.0, 1.0) * (squares > 0)
        legendre = 1, 5 * (3 * cosines - 1) / 2, 9 * ((35 * cosines - 30) * cosines + 3) / 8
        places = np.searchsorted(bins, k, "right").ravel()
        for row, values in zip(sums, (1, k, *(plane * each for each in legendre)), strict=True):
            row += np.bincount(places, (counts * values).ravel(), len(row))
    modes = sums[0, 1:-1]
    k, monopole, quadrupole, hexadecapole = sums[1:, 1:-1] / np.where(modes > 0, modes, np.nan)
    return PowerMultipoles(k, modes.astype(np.int64), monopole, quadrupole, hexadecapole, noise)


def _control(control: Zeldovich, bins: Array, axis: int) -> tuple[Array, Array, Array, Array]:
    """For each wave: its mode, its excess power in the bins that it serves, its bin and μ²."""
    size = control.box_size
    fundamental = 2 * np.pi / size
    reach = max(1, min(useful_reach(control), int(bins[-1] / fundamental)))
    positions, mean = particles_and_mean(control, reach, axis)
    points = Points.of(positions, size, None, axis=axis)
    modes = _modes(points, size, _mesh_side(1.25 * (reach + 1), None), reach)
    x, y, z = np.ogrid[-reach : reach + 1, -reach : reach + 1, : reach + 1]
    squares = x * x + y * y + z * z
    places = np.searchsorted(bins, fundamental * np.sqrt(squares), "right")
    is_whole = np.append(bins, np.inf) <= fundamental * (reach + 1)
    excess = (size**3 * abs(modes.astype(np.complex128)) ** 2 - mean) * is_whole[places]
    return modes, excess, places * (squares > 0), z * z / np.maximum(squares, 1)


def _response(modes: Array, own: Array, places: Array, cosines: Array, by_angle: bool) -> Array:
    """The multiple of a control's modes that best fits these, in each bin: a, or a + b μ²."""
    basis = np.array([np.ones(own.shape), cosines][: 1 + by_angle])
    counts = np.where(cosines > 0, 2.0, 1.0)

    def by_bin(values: Array) -> Array:
        return np.bincount(places.ravel(), (counts * values).ravel())

    normal = np.array([[by_bin(a * b * abs(own) ** 2) for a in basis] for b in basis]).T
    sides = np.array([by_bin(a * (modes * own.conj()).real) for a in basis]).T
    fitted = np.einsum("bij,bj->bi", np.linalg.pinv(normal, 1e-9), sides)
    response: Array = np.einsum("xyzi,ixyz->xyz", fitted[places], basis)
    return response


def _shot_noise(points: Points, box_size: float) -> float:
    return float(box_size**3 * (points.weight**2).sum() / (points.weight.sum() or np.nan) ** 2)


def _mesh_side(reach: float, given: int | None) -> int:
    """For a last edge of so many fundamental waves."""
    least = math.ceil(2 * reach / _MOST_REACH - 1e-9)
    if given is not None and (given != int(given) or given < max(4, least)):
        raise InputError(f"these edges need a mesh of {max(4, least)} nodes or more, not {given}")
    if given is None and least > _LARGEST_DEFAULT_MESH:
        raise InputError(
            f"these edges need a mesh of {least}³; they are in h/Mpc. If that is meant, pass mesh="
        )
    return int(given or scipy.fft.next_fast_len(max(16, math.ceil(2 * reach / _USUAL_REACH)), True))


def _modes(points: Points, box_size: float, side: int, reach: int) -> Array:
    """The contrast's, to `reach` waves along each axis, with the window divided out."""
    waves = np.arange(-reach, reach + 1)
    kept = np.ix_(waves, waves, waves[reach:])
    modes = np.zeros((len(waves), len(waves), reach + 1), np.complex64)
    for shift in (0.0, 0.5):
        mesh = np.zeros((side,) * 3)
        _deposit(points.position, points.weight, side / box_size, shift, mesh)
        mesh -= mesh.mean()  # or its rounding would swamp single precision
        mesh = mesh.astype(np.float32)
        part = scipy.fft.rfftn(mesh, workers=team().count)[kept]
        for along in kept:
            part *= np.exp(2j * np.pi * shift * along / side) / np.sinc(along / side) ** 4
        modes += part
    return modes / np.float32(2 * points.weight.sum() or np.nan)


@kernel
def _deposit(position: Array, weight: Array, scale: float, shift: float, mesh: Array) -> None:
    """By cubic B-splines."""
    side = len(mesh)
    shares = np.empty((3, 4))
    nodes = np.empty((3, 4), np.int64)
    for row in range(len(position)):
        for axis in range(3):
            place = position[row, axis] * scale + shift
            t = place - int(place)
            s = 1 - place + int(place)
            shares[axis, 0] = s**3 / 6
            shares[axis, 1] = 2 / 3 - t * t * (1 - t / 2)
            shares[axis, 2] = 2 / 3 - s * s * (1 - s / 2)
            shares[axis, 3] = t**3 / 6
            for step in range(4):
                nodes[axis, step] = (int(place) - 1 + step) % side
        for i in range(4):
            for j in range(4):
                line = mesh[nodes[0, i], nodes[1, j]]
                share = shares[0, i] * shares[1, j]
                for k in range(4):
                    line[nodes[2, k]] += weight[row] * share * shares[2, k]
