"""Landy and Szalay's correlation function of a survey, with jackknife errors."""

import functools
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.kernels.arrays import Array, even_edges
from nbody.kernels.compilation import kernel
from onthefly.statistics.pairs import (
    PARTS,
    Bins,
    angular_bins,
    bin_of,
    checked_edges,
    checked_vectors,
    checked_weights,
    multipoles_of,
    sort_by_cell,
    team,
)

_HIGHEST_REDSHIFT = 50.0
_MOST_CELLS = 200  # per side
_FEWEST_RANDOMS = 10  # in a region


@dataclass(frozen=True)
class SkyCorrelation:
    """The result of `landy_szalay`.

    Attributes
    ----------
    values : ndarray
        ξ in each bin, or NaN where no randoms pair.
    samples : ndarray
        The same with each jackknife region left out in turn.
    mu_edges : ndarray or None
        The edges in μ, if it is binned in μ.
    """

    values: Array
    samples: Array
    mu_edges: Array | None = None

    @property
    def covariance(self) -> Array:
        """The jackknife's, of the flattened values."""
        count = len(self.samples)
        if count < 2:
            raise InputError("errors need two jackknife regions or more; pass regions=")
        deviations = (self.samples - self.samples.mean(axis=0)).reshape(count, -1)
        covariance: Array = (count - 1) / count * deviations.T @ deviations
        return covariance

    @property
    def errors(self) -> Array:
        """The roots of its diagonal, shaped as the values."""
        errors: Array = np.sqrt(np.diag(self.covariance)).reshape(self.values.shape)
        return errors

    def multipoles(self) -> "SkyCorrelation":
        """The multipoles of a correlation function that is binned in μ.

        Returns
        -------
        SkyCorrelation
            Its `values` have three rows: ξ₀(s), ξ₂(s) and ξ₄(s).
        """
        if self.mu_edges is None:
            raise InputError("multipoles need bins of μ; pass mu_edges=")
        edges = self.mu_edges
        return SkyCorrelation(multipoles_of(self.values, edges), multipoles_of(self.samples, edges))


class _Objects(NamedTuple):
    position: Array
    weight: Array
    region: Array


def _in_units(values: Any, unit: str) -> Any:
    if not getattr(values, "unit", None):
        return values
    from astropy import units  # slow to import

    try:
        return units.Quantity(values).to_value(unit)
    except (units.UnitsError, ValueError):
        raise InputError(f"{values.unit} is no unit of {'angle' if unit else 'redshift'}") from None


def sky_positions(
    ra: ArrayLike, dec: ArrayLike, redshift: ArrayLike, cosmology: Cosmology
) -> Array:
    """Cartesian positions of objects on the sky.

    Parameters
    ----------
    ra : array_like
        Right ascension in degrees, or an astropy angle.
    dec : array_like
        Declination, likewise.
    redshift : array_like
        The redshifts from which the distances follow.
    cosmology : nbody.Cosmology
        Such as `run.cosmology`.

    Returns
    -------
    (N, 3) ndarray
        Comoving positions from the observer, in Mpc/h.

    Examples
    --------
    >>> sky_positions(0, 0, 0.1, nbody.Cosmology()).round()
    array([[293.,   0.,   0.]])
    """
    ra, dec, redshift = _in_units(ra, "deg"), _in_units(dec, "deg"), _in_units(redshift, "")
    given = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, (ra, dec, redshift))))
    ras, decs, redshifts = checked_vectors(given, "ra, dec and redshift together").T
    if (np.abs(decs) > 90).any() or (redshifts < 0).any():
        raise InputError("dec must be within 90 degrees of 0, and no redshift negative")
    if redshifts.max(initial=0) > _HIGHEST_REDSHIFT:
        raise InputError(f"{redshifts.max():g} is no redshift; divide a velocity cz by c")
    logs = np.linspace(0, np.log1p(redshifts.max(initial=0)), 8192)
    distances = np.interp(np.log1p(redshifts), logs, cosmology.comoving_distance(a=np.exp(-logs)))
    ras, decs = np.radians(ras), np.radians(decs)
    return np.column_stack(
        distances * [np.cos(decs) * np.cos(ras), np.cos(decs) * np.sin(ras), np.sin(decs)]
    )


def landy_szalay(
    data: ArrayLike,
    randoms: ArrayLike,
    edges: ArrayLike,
    *,
    mu_edges: ArrayLike | None = None,
    pi_edges: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    random_weights: ArrayLike | None = None,
    regions: int = 0,
    shifted: ArrayLike | None = None,
    others: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    other_randoms: ArrayLike | None = None,
    other_random_weights: ArrayLike | None = None,
    other_shifted: ArrayLike | None = None,
) -> SkyCorrelation:
    """The correlation function of a survey by Landy and Szalay's estimator, with jackknife errors.

    The line of sight is to each pair's midpoint.

    Parameters
    ----------
    data : (N, 3) array_like
        The galaxies' positions from the observer in Mpc/h, as from `sky_positions`.
    randoms : (M, 3) array_like
        The randoms' positions, likewise.
    edges : array_like
        The edges of the bins in s, or with `pi_edges` in rp, in Mpc/h.
    mu_edges : int or array_like, optional
        The edges of the bins in the absolute cosine to the line of sight, or the number of equal
        bins from 0 to 1.
    pi_edges : array_like, optional
        The edges of the bins along the line of sight, in Mpc/h, from 0 or more.
    weights : (N,) array_like, optional
        The galaxies' weights, such as `WEIGHT_FKP`.
    random_weights : (M,) array_like, optional
        The randoms' weights.
    regions : int, default 0
        The number of jackknife patches, which have equal numbers of randoms. With 0 there are no
        errors.
    shifted : (M, 3) array_like, optional
        The same randoms after reconstruction has moved them. ξ is then (DD - 2 DS + SS) / RR.
    others : (K, 3) array_like, optional
        A second tracer, for a cross-correlation.
    other_weights : (K,) array_like, optional
        Its weights.
    other_randoms : (L, 3) array_like, optional
        Its randoms. The default is the first tracer's, with their weights and their shifts.
    other_random_weights : (L,) array_like, optional
        Their weights.
    other_shifted : (L, 3) array_like, optional
        Those randoms after reconstruction.

    Returns
    -------
    SkyCorrelation
        ξ(s); ξ(s, μ) if `mu_edges` is given; or ξ(rp, π) if `pi_edges` is.
    """
    if mu_edges is not None and pi_edges is not None:
        raise InputError("give mu_edges or pi_edges, not both")
    along = np.empty(0) if pi_edges is None else checked_edges(pi_edges, "pi_edges")
    bins = Bins(checked_edges(edges, "edges"), along)
    bins = bins if mu_edges is None else angular_bins(edges, mu_edges)
    of_randoms = other_random_weights is not None or other_shifted is not None
    if (others is None and (other_weights is not None or other_randoms is not None)) or (
        other_randoms is None and of_randoms
    ):
        raise InputError(
            "other_randoms and other_weights need others, and the rest need other_randoms"
        )
    if other_randoms is not None and (shifted is None) != (other_shifted is None):
        raise InputError("give both tracers' shifted randoms; for one that stays, its own randoms")
    given = {
        "randoms": (randoms, random_weights),
        "data": (data, weights),
        "shifted": (shifted, random_weights),
        "others": (others, other_weights),
        "other_randoms": (other_randoms, other_random_weights),
        "other_shifted": (other_shifted, other_random_weights),
    }
    sets = _in_regions({name: both for name, both in given.items() if both[0] is not None}, regions)
    data_2 = "others" if "others" in sets else "data"
    randoms_2 = "other_randoms" if "other_randoms" in sets else "randoms"
    shifted_1, shifted_2 = (
        name if shifted is None else name.replace("randoms", "shifted")
        for name in ("randoms", randoms_2)
    )

    @functools.cache
    def pairs(one: str, other: str) -> Array:
        second = None if one == other else sets[other]
        return _shares_of_pairs(sets[one], second, bins, max(1, int(regions)))

    mixed = pairs("data", shifted_2) + pairs(data_2, shifted_1)
    neither = pairs("randoms", randoms_2)
    excess = pairs("data", data_2) - mixed + pairs(shifted_1, shifted_2)
    xi = excess / np.where(neither > 0, neither, np.nan)
    xi = xi if len(bins.along) else xi[..., 0]
    return SkyCorrelation(xi[-1], xi[: int(regions)], bins.along if bins.is_angular else None)


def _in_regions(given: dict[str, tuple[Any, Any]], regions: int) -> dict[str, _Objects]:
    """Checked positions and weights, in the patches of the first, which are randoms."""
    points = {name: checked_vectors(positions, name) for name, (positions, _) in given.items()}
    first, *rest = points.values()
    if regions != int(regions) or not 0 <= regions <= len(first) // _FEWEST_RANDOMS:
        raise InputError(f"{len(first)} randoms cannot be cut into {regions} regions")
    theirs, own = jackknife_regions(np.concatenate(rest), first, max(1, int(regions)))
    labels = [own, *np.split(theirs, np.cumsum([len(each) for each in rest])[:-1])]
    return {
        name: _Objects(points[name], checked_weights(weights, len(points[name])), region)
        for (name, (_, weights)), region in zip(given.items(), labels, strict=True)
    }


def jackknife_regions(data: Array, randoms: Array, count: int) -> tuple[Array, Array]:
    """Each object's patch. A patch is halved across its widest direction, again and again."""
    points = np.concatenate([randoms, data])
    ways = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    labels = np.zeros(len(points), np.int64)
    waiting = [(np.arange(len(points)), 0, count)]
    while waiting:
        rows, first, stop = waiting.pop()
        if stop - first == 1:
            labels[rows] = first
            continue
        is_random = rows < len(randoms)
        middle = (first + stop) // 2
        along = ways[rows] @ np.linalg.eigh(np.cov(ways[rows[is_random]].T))[1][:, -1]
        is_low = along < np.quantile(along[is_random], (middle - first) / (stop - first))
        waiting += [(rows[is_low], first, middle), (rows[~is_low], middle, stop)]
    return labels[len(randoms) :], labels[: len(randoms)]


def _shares_of_pairs(first: _Objects, second: _Objects | None, bins: Bins, regions: int) -> Array:
    """Weighted pairs by bin over all pairs: with each region left out, and lastly with none."""

    def left(objects: _Objects, power: int) -> Array:
        sums = np.bincount(objects.region, objects.weight**power, regions)
        remaining: Array = sums.sum() - np.append(sums, 0)
        return remaining

    everywhere = (
        (left(first, 1) ** 2 - left(first, 2)) / 2
        if second is None
        else left(first, 1) * left(second, 1)
    )
    sums = _count(first, second, bins, regions)
    sums[:-1] = sums[-1] - sums[:-1]
    shares: Array = sums / np.where(everywhere != 0, everywhere, np.nan)[:, None, None]
    return shares


def _count(first: _Objects, second: _Objects | None, bins: Bins, regions: int) -> Array:
    """By bin, the pairs that have an end in each region; and lastly all."""
    sources = first if second is None else second
    reach = math.hypot(bins.across[-1], 0 if bins.is_angular else bins.along.max(initial=0))
    both = np.concatenate([first.position, sources.position, np.zeros((1, 3))])
    corner = both.min(axis=0)
    size = float(np.ptp(both, axis=0).max()) + reach
    side = max(1, min(_MOST_CELLS, int(2 * size / reach)))
    (order, _), (by_cell, offsets) = (
        sort_by_cell(each.position - corner, size, side) for each in (first, sources)
    )
    targets, sources = (
        _Objects(*(column[rows] for column in each))
        for each, rows in ((first, order), (sources, by_cell))
    )

    def work(ends: tuple[int, int]) -> Array:
        sums = np.zeros((regions + 1, *bins.shape))
        _add_pairs(
            targets,
            sources,
            ends[0],
            ends[1],
            corner,
            side / size,
            side,
            offsets,
            reach,
            bins,
            second is None,
            sums,
        )
        return sums

    total: Array = np.sum(
        team().map(work, pairwise(even_edges(len(order), PARTS).tolist())), axis=0
    )
    return total


@kernel
def _add_pairs(
    targets: _Objects,
    sources: _Objects,
    first: int,
    stop: int,
    corner: Array,
    scale: float,
    side: int,
    offsets: Array,
    reach: float,
    bins: Bins,
    only_later: bool,
    sums: Array,
) -> None:
    squares = bins.across**2
    low = np.empty(3, np.int64)
    high = np.empty(3, np.int64)
    for target in range(first, stop):
        here = targets.position[target]
        region = targets.region[target]
        for axis in range(3):
            low[axis] = max(0, int((here[axis] - corner[axis] - reach) * scale - 1e-9))
            high[axis] = min(side, int((here[axis] - corner[axis] + reach) * scale + 1e-9) + 1)
        for plane in range(low[0], high[0]):
            for line in range(
                (plane * side + low[1]) * side, (plane * side + high[1]) * side, side
            ):
                start = max(offsets[line + low[2]], target + 1 if only_later else 0)
                for row in range(np.uint64(start), np.uint64(offsets[line + high[2]])):
                    there = sources.position[row]
                    square = 0.0
                    outward = 0.0
                    middle = 1e-300
                    for axis in range(3):
                        square += (there[axis] - here[axis]) ** 2
                    if square >= reach * reach:
                        continue
                    for axis in range(3):
                        outward += there[axis] ** 2 - here[axis] ** 2
                        middle += (there[axis] + here[axis]) ** 2
                    along = outward / np.sqrt(middle) if len(bins.along) else 0.0
                    i, j = bin_of(max(square - along * along, 0.0), along, 1.0, squares, bins)
                    if i >= 0:
                        weight = targets.weight[target] * sources.weight[row]
                        other = sources.region[row]
                        sums[-1, i, j] += weight
                        sums[region, i, j] += weight
                        if other != region:
                            sums[other, i, j] += weight
