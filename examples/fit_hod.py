"""Make mocks with known parameters, and find them again from the clustering and density.

    python examples/fit_hod.py out/quickstart 0.0

For a survey, give `HodLikelihood` its ξ, covariance and density instead. It needs the extra "fit".
"""

import sys
from collections.abc import Callable

import numpy as np

import onthefly
from nbody.arrays import Array
from onthefly.galaxies import Hod, HodFit, HodHalos, HodLikelihood, fit_hod
from onthefly.statistics import correlation_rp_pi

TRUTH = Hod(log_m_cut=12.3, log_m1=13.2, sigma=0.3, alpha=1.0, kappa=0.5, alpha_c=0.2, alpha_s=1.0)
PRIORS = {"log_m1": (12.5, 14.0), "alpha_s": (0.3, 1.7)}
RP_EDGES, PI_EDGES = [0.02, 0.3, 1.5], [0, 1, 4, 10]


def recover(load: Callable[[int], HodHalos]) -> HodFit:
    """`load` gives the halos with the random numbers of a seed."""

    def measure(halos: HodHalos) -> Array:
        points = halos.populate(TRUTH)["redshift_space_position"]
        xi = correlation_rp_pi(points, halos.box.size, RP_EDGES, PI_EDGES)
        return np.append(xi, len(points) / halos.box.size**3)

    # The scatter counts twice: for a survey of this volume, and for the model's own draws.
    mocks = np.array([measure(load(seed)) for seed in range(2, 32)])
    data, covariance = mocks.mean(axis=0), 2 * np.cov(mocks, rowvar=False)
    xi, density = (data[:-1], covariance[:-1, :-1]), (data[-1], covariance[-1, -1] ** 0.5)
    likelihood = HodLikelihood(load(1), RP_EDGES, PI_EDGES, *xi, *density)
    return fit_hod(likelihood, PRIORS, fixed=TRUTH, live_points=40, dlogz=0.5)


if __name__ == "__main__":
    run, redshift = onthefly.open(sys.argv[1]), float(sys.argv[2])
    fit = recover(lambda seed: HodHalos.load(run, redshift, seed=seed))
    for name, samples in fit.samples.items():
        print(f"{name}: {samples.mean():.3f} +- {samples.std():.3f}, truly {getattr(TRUTH, name)}")
