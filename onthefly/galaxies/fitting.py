"""Sample the posterior of a galaxy model."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nbody.errors import InputError, require
from nbody.kernels.arrays import Columns
from onthefly.galaxies.likelihood import GalaxyModel, HodLikelihood, Priors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HodFit(NamedTuple):
    """The result of `fit_hod`.

    Attributes
    ----------
    samples : dict of ndarray
        Equally weighted posterior samples, by parameter.
    best : Hod or dict
        The likeliest model, thinned to the data's density.
    log_likelihood, log_evidence : float
        ln L of that model, and ln Z.
    results : object
        dynesty's own results.
    """

    samples: Columns
    best: Any
    log_likelihood: float
    log_evidence: float
    results: Any

    def corner(self, **options: Any) -> "Figure":
        """Plot the posterior of each parameter, and of each pair of them.

        Parameters
        ----------
        **options
            They go to dynesty's `cornerplot`, such as `truths`.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.
        """
        from dynesty import plotting

        usual = {"labels": list(self.samples), "show_titles": True}
        figure: Figure = plotting.cornerplot(self.results, **usual | options)[0]
        return figure


def fit_hod(
    likelihood: HodLikelihood,
    priors: Priors | None = None,
    fixed: GalaxyModel | None = None,
    live_points: int = 500,
    seed: int = 1,
    **options: Any,
) -> HodFit:
    """Sample a model's posterior with dynesty, which is in the extra `fit`.

    Parameters
    ----------
    likelihood : HodLikelihood
        The data, and the halos.
    priors : mapping, optional
        Flat priors (low, high), as for the likelihood. The default is its own.
    fixed : Hod or dict, optional
        The model that gives the other parameters. The default is the likelihood's.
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
    require("dynesty", "fit_hod", "fit")
    import dynesty

    if not (priors := likelihood.priors if priors is None else priors):
        raise InputError("a fit needs priors on one parameter or more")
    likelihood = likelihood.with_priors(priors, fixed)
    random = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(
        likelihood, likelihood.prior_transform, len(priors), nlive=live_points, rstate=random
    )
    sampler.run_nested(**{"print_progress": False, **options})
    results = sampler.results
    best = likelihood.thinned(likelihood.model_at(results.samples[results.logl.argmax()]))[0]
    samples = dict(zip(priors, results.samples_equal(random).T, strict=True))
    return HodFit(samples, best, float(results.logl.max()), float(results.logz[-1]), results)
