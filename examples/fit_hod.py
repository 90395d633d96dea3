"""Make a mock with known parameters, and find them again from its clustering and density.

    python examples/fit_hod.py out/quickstart 0.0

`fit_wp.py` fits a survey's data instead. It needs the extra "fit".
"""

import sys
from collections.abc import Callable

import numpy as np

import onthefly
from nbody.kernels.arrays import Array
from onthefly.galaxies import Hod, HodFit, HodHalos, HodLikelihood, fit_hod
from onthefly.statistics import correlation_rp_pi

TRUTH = Hod(log_m_cut=12.3, log_m1=13.2, sigma=0.3, alpha=1.0, kappa=0.5, alpha_c=0.2, alpha_s=1.0)
PRIORS = {"log_m1": (12.5, 14.0), "alpha_s": (0.3, 1.7)}
RP_EDGES = [0.02, 0.3, 1.5]
PI_EDGES = [0, 1, 4, 10]
MOCKS = 100


def measure(halos: HodHalos) -> Array:
    """One mock's ξ, and lastly its density."""
    points = halos.populate(TRUTH)["redshift_space_position"]
    xi = correlation_rp_pi(points, halos.box.size, RP_EDGES, PI_EDGES)
    return np.append(xi, len(points) / halos.box.size**3)


def recover(load: Callable[[int], HodHalos]) -> HodFit:
    """`load` gives the halos with the random numbers of a seed."""
    data, *mocks = (measure(load(seed)) for seed in range(1 + MOCKS))
    likelihood = HodLikelihood(
        load(0),
        RP_EDGES,
        PI_EDGES,
        data={"xi": data[:-1], "density": data[-1]},
        covariance=np.cov(mocks, rowvar=False),
        mocks=MOCKS,
    )
    return fit_hod(likelihood, PRIORS, fixed=TRUTH, live_points=40, dlogz=0.5)


if __name__ == "__main__":
    run = onthefly.open(sys.argv[1])
    redshift = float(sys.argv[2])
    fit = recover(lambda seed: HodHalos.load(run, redshift, seed=seed))
    for name, samples in fit.samples.items():
        print(f"{name}: {samples.mean():.3f} +- {samples.std():.3f}, truly {getattr(TRUTH, name)}")
