"""How often halos merge, and with what, beside the published fits.

A merger is one halo's falling into another for good. In trees that have subhalos, that is the last
infall, and a halo's mass includes its subhalos'.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns
from onthefly.diagnostics.measures import chosen_rows, main_branches
from onthefly.products.trees.pointers import chain_ends
from onthefly.reading.merger_trees import MergerTrees

_RESOLVED = 2.0  # times the lightest halo's mass
_POINTS = (np.arange(16) + 0.5) / 16  # at which a fit is averaged over a bin


class _Infalls(NamedTuple):
    """`mass` and `is_host` are of every row; the rest of each infall."""

    mass: Array
    is_host: Array
    fallen: Array  # its last row as a host
    into: Array  # the host that it is next in


def merger_rate(
    trees: MergerTrees,
    edges: ArrayLike,
    masses: tuple[float, float] = (0.0, np.inf),
    redshifts: tuple[float, float] = (-1.0, np.inf),
    resolution: float | None = None,
) -> Columns:
    """The mean merger rate of a halo, dN/dξ dz, where ξ is the ratio of the two masses.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    edges : array_like
        The edges of the bins in ξ, above 0 and up to 1.
    masses : (float, float), optional
        The least and greatest mass of the halos that result, in Msun with no h.
    redshifts : (float, float), optional
        Their least and greatest redshift.
    resolution : float, optional
        A halo counts in a bin only if all its mergers there would be with halos this heavy. The
        default is twice the lightest halo's mass.

    Returns
    -------
    dict of ndarray
        For each bin: `ratio`, its middle; the `count` of mergers; the `rate`; and `fit`, that of
        Fakhouri, Ma and Boylan-Kolchin (2010) for the same halos. With no halo, both are NaN.

    Examples
    --------
    >>> rates = merger_rate(onthefly.open("out").trees(), [0.1, 0.3, 1.0])
    >>> rates["rate"].shape
    (2,)
    """
    bins = _checked(edges)
    mass, is_host, fallen, into = _infalls(trees)
    resolution = _resolution(mass, is_host, resolution)
    main = trees.main_progenitors
    times = trees.redshifts[trees.epochs]
    is_counted = is_host & (main >= 0) & is_host[main] & (masses[0] <= mass) & (mass < masses[1])
    is_counted &= (redshifts[0] <= times) & (times <= redshifts[1])
    fallen, into = fallen[is_counted[into]], into[is_counted[into]]
    ratios = np.exp(-np.abs(np.log(mass[fallen] / mass[main[into]])))
    halos = np.flatnonzero(is_counted)
    spans = times[main[halos]] - times[halos]
    scaled = spans * 0.0104 * (mass[halos] / 1e12) ** 0.133 * (1 + times[halos]) ** 0.0993
    count, rate, fit = np.zeros(len(bins) - 1, np.int64), *np.full((2, len(bins) - 1), np.nan)
    for number, (low, high) in enumerate(pairwise(bins)):
        if (is_complete := low * mass[main[halos]] >= resolution).any():
            is_inside = (low < ratios) & (ratios <= high)
            count[number] = (is_inside & (low * mass[main[into]] >= resolution)).sum()
            exposure = spans[is_complete].sum()
            rate[number] = count[number] / (exposure * (high - low))
            xi = low + (high - low) * _POINTS
            shape = (xi**-1.995 * np.exp((xi / 9.72e-3) ** 0.263)).mean()
            fit[number] = shape * scaled[is_complete].sum() / exposure
    return {"ratio": np.sqrt(bins[1:] * bins[:-1]), "count": count, "rate": rate, "fit": fit}


def unevolved_subhalo_mass_function(
    trees: MergerTrees,
    edges: ArrayLike,
    halos: ArrayLike | None = None,
    resolution: float | None = None,
) -> Columns:
    """dN/dln ψ of all that ever fell into a main branch, where ψ is its mass then over the host's.

    These are the subhalos of first order, whether they have survived or not.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    edges : array_like
        The edges of the bins in ψ, above 0 and up to 1.
    halos : array_like, optional
        Rows of the trees, or a mask of them, of which the hosts are taken. The default is those of
        the last epoch.
    resolution : float, optional
        As for `merger_rate`.

    Returns
    -------
    dict of ndarray
        For each bin: `ratio`, its middle; the `count` of subhalos; `abundance`, the mean for a
        host; and `fit`, that of Jiang and van den Bosch (2014). With no host, `abundance` is NaN.
    """
    bins = _checked(edges)
    mass, is_host, fallen, into = _infalls(trees)
    resolution = _resolution(mass, is_host, resolution)
    hosts = chosen_rows(trees, halos)
    hosts = hosts[is_host[hosts]]
    final = np.zeros(trees.row_count + 1)
    final[main_branches(trees, hosts)] = mass[hosts, None]
    fallen, final = fallen[final[into] > 0], final[into][final[into] > 0]
    low, high = bins[:-1, None], bins[1:, None]
    ratios = mass[fallen] / final
    count = ((low < ratios) & (ratios <= high) & (low * final >= resolution)).sum(axis=1)
    exposure = (low * mass[hosts] >= resolution).sum(axis=1) * np.diff(np.log(bins))
    psi = low * (high / low) ** _POINTS
    fit = (0.13 * psi**-0.83 + 1.33 * psi**-0.02) * np.exp(-5.67 * psi**1.19)
    return {
        "ratio": np.sqrt(bins[1:] * bins[:-1]),
        "count": count,
        "abundance": count / np.where(exposure > 0, exposure, np.nan),
        "fit": fit.mean(axis=1),
    }


def _checked(edges: ArrayLike) -> Array:
    bins = np.asarray(edges, float)
    if bins.ndim != 1 or len(bins) < 2 or not (bins[0] > 0 and (np.diff(bins) > 0).all()):
        raise InputError("edges must be two or more ascending mass ratios, above 0")
    return bins


def _resolution(mass: Array, is_host: Array, given: float | None) -> float:
    return _RESOLVED * float(mass[is_host].min(initial=np.inf)) if given is None else given


def _infalls(trees: MergerTrees) -> _Infalls:
    rows = np.arange(trees.row_count)
    top = chain_ends(trees.get("HostHaloIndex", rows))
    mass = np.bincount(top, trees["Mass"], len(rows)).astype(float)  # even if there are none
    is_host = (top == rows) & (mass > 0)
    later = trees["DescendantIndex"]
    goes_on = (later >= 0) & (trees.main_progenitors[later] == rows)
    # A branch's next row that is a host, or else its last.
    stops = chain_ends(np.where(goes_on & ~is_host, later, -1))
    comes_back = goes_on & is_host[stops[later]]
    fallen = np.flatnonzero(is_host & (later >= 0) & ~comes_back & is_host[top[later]])
    return _Infalls(mass, is_host, fallen, top[later[fallen]])
