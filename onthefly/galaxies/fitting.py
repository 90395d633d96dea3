"""Fit an HOD to ξ(rp, π) and a number density, with the likelihood of Bose et al. (2022)."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns
from onthefly.galaxies.hod import Hod, HodHalos
from onthefly.statistics import correlation_rp_pi
from onthefly.statistics.pairs import checked_edges


class HodLikelihood:
    """The likelihood of an HOD, given ξ(rp, π) and a number density (Bose et al. 2022).

    Call it with an `Hod` for ln L = -χ²/2. A model that is denser than the data is thinned to
    match, and only one that is sparser pays for its density.

    Parameters
    ----------
    halos : HodHalos or sequence of HodHalos
        The halos to populate. Given the same ones with several seeds, it averages the model over
        them.
    rp_edges : array_like
        The edges of the bins across the line of sight, in Mpc/h.
    pi_edges : array_like
        The edges of the bins along the line of sight, in Mpc/h, from 0 or more.
    xi : array_like
        The data, with a row for each bin in rp and a column for each in π.
    covariance : array_like
        That of ξ, flattened with π running fastest.
    density : float
        The data's number density, in (h/Mpc)³.
    density_error : float
        Its error, in the same unit.
    mocks : int, optional
        The number of mocks that the covariance came from. Its inverse then gets the factor of
        Hartlap et al. (2007).
    """

    def __init__(
        self,
        halos: HodHalos | Sequence[HodHalos],
        rp_edges: ArrayLike,
        pi_edges: ArrayLike,
        xi: ArrayLike,
        covariance: ArrayLike,
        density: float,
        density_error: float,
        mocks: int | None = None,
    ) -> None:
        self._halos = [halos] if isinstance(halos, HodHalos) else list(halos)
        if not self._halos or not all(
            np.array_equal(each.halos["mass"], self._halos[0].halos["mass"]) for each in self._halos
        ):
            raise InputError("halos must be one HodHalos, or the same halos with several seeds")
        self._edges = checked_edges(rp_edges, "rp_edges"), checked_edges(pi_edges, "pi_edges")
        shape = tuple(len(edges) - 1 for edges in self._edges)
        self._xi = np.array(xi, np.float64).ravel()
        matrix = np.array(covariance, np.float64)
        size = shape[0] * shape[1]
        if np.shape(xi) not in (shape, (size,)) or matrix.shape != (size, size):
            raise InputError(
                f"for these edges, xi must have shape {shape} and its covariance {(size, size)}; "
                f"they have {np.shape(xi)} and {matrix.shape}"
            )
        if not (np.isfinite(self._xi).all() and density > 0 and density_error > 0):
            raise InputError("xi must be finite, and the density and its error positive")
        is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-6, atol=0)
        if not is_symmetric or (np.diag(matrix) <= 0).any() or _least_mode(matrix) < 1e-12:
            raise InputError("the covariance must be symmetric and positive definite")
        self._whitening = np.linalg.inv(np.linalg.cholesky(matrix))
        if mocks is not None and mocks <= size + 2:
            raise InputError(
                f"a covariance of {size} bins needs over {size + 2} mocks, not {mocks}"
            )
        if mocks is not None:
            self._whitening *= np.sqrt((mocks - size - 2) / (mocks - 1))
        self._density = density
        self._density_error = density_error

    def __call__(self, hod: Hod) -> float:
        thinned, shortfall = self.thinned(hod)
        xi = np.mean([self._correlation(halos, thinned) for halos in self._halos], axis=0)
        residuals = self._whitening @ (xi - self._xi)
        return -float(residuals @ residuals + (shortfall / self._density_error) ** 2) / 2

    def thinned(self, hod: Hod) -> tuple[Hod, float]:
        """A model with the incompleteness that matches the data's density.

        Parameters
        ----------
        hod : Hod
            The model.

        Returns
        -------
        model : Hod
            The thinned model, or the same one if it is too sparse.
        shortfall : float
            The density that it lacks, in (h/Mpc)³.
        """
        density = self._halos[0].mean_density(hod)
        if density <= self._density:
            return hod, self._density - density
        return dataclasses.replace(
            hod, incompleteness=hod.incompleteness * self._density / density
        ), 0.0

    def _correlation(self, halos: HodHalos, hod: Hod) -> Array:
        points = halos._populate(hod, 2)[0]["redshift_space_position"]
        xi: Array = np.nan_to_num(correlation_rp_pi(points, halos.box.size, *self._edges), nan=-1)
        return xi.ravel()


class HodFit(NamedTuple):
    """The result of `fit_hod`.

    Attributes
    ----------
    samples : dict of ndarray
        Equally weighted posterior samples, by parameter.
    best : Hod
        The likeliest model, thinned to the data's density.
    log_likelihood, log_evidence : float
        ln L of that model, and ln Z.
    results : object
        dynesty's own results.
    """

    samples: Columns
    best: Hod
    log_likelihood: float
    log_evidence: float
    results: Any  # dynesty's own


def fit_hod(
    likelihood: HodLikelihood,
    priors: Mapping[str, tuple[float, float]],
    fixed: Hod | None = None,
    live_points: int = 500,
    seed: int = 1,
    **options: Any,
) -> HodFit:
    """Sample an HOD's posterior with dynesty, which is in the extra `fit`.

    Parameters
    ----------
    likelihood : HodLikelihood
        The data, and the halos.
    priors : mapping
        Flat priors (low, high), by the names of `Hod`'s parameters or `log_sigma`.
    fixed : Hod, optional
        It gives the other parameters. The default is `Hod()`.
    live_points : int, default 500
        dynesty's `nlive`.
    seed : int, default 1
        Of the sampler.
    **options
        They go to dynesty's `run_nested`.

    Returns
    -------
    HodFit
        The samples and the best model.
    """
    try:
        import dynesty
    except ImportError:
        raise InputError('fitting needs the "fit" extra: pip install dynesty') from None
    known = [field.name for field in dataclasses.fields(Hod)] + ["log_sigma"]
    if not priors or not priors.keys() <= set(known) or {"sigma", "log_sigma"} <= priors.keys():
        raise InputError(f"priors must be on some of {', '.join(known)}; not on {list(priors)}")
    low, high = np.array(list(priors.values()), np.float64).T
    if not (low < high).all():
        raise InputError("each prior must be a pair (low, high) that ascends")

    def model(point: Array) -> Hod:
        values = dict(zip(priors, point.tolist(), strict=True))
        if "log_sigma" in values:
            values["sigma"] = 10 ** values.pop("log_sigma")
        return dataclasses.replace(fixed or Hod(), **values)

    # A prior that leaves the allowed range, or the resolved halos, is refused before any sampling.
    for corner in itertools.product(*zip(low, high, strict=True)):
        occupations = model(np.array(corner)).occupations
        likelihood._halos[0]._refuse_unresolved(
            f"the priors' corner {np.array(corner)}", occupations
        )
    random = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(
        lambda point: likelihood(model(point)),
        lambda unit: low + unit * (high - low),
        len(priors),
        nlive=live_points,
        rstate=random,
    )
    sampler.run_nested(**{"print_progress": False, **options})
    results = sampler.results
    best = likelihood.thinned(model(results.samples[results.logl.argmax()]))[0]
    samples = dict(zip(priors, results.samples_equal(random).T, strict=True))
    return HodFit(samples, best, float(results.logl.max()), float(results.logz[-1]), results)


def _least_mode(covariance: Array) -> float:
    """The least eigenvalue of the correlation matrix."""
    errors = np.sqrt(np.diag(covariance))
    return float(np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0])
