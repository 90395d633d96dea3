"""Fit LRGs to a survey's wp and number density, and make the best model's mock.

    python examples/fit_wp.py RUN REDSHIFT wp.txt covariance.txt --density 5e-4 --pi-max 30

wp.txt has the columns rp_min, rp_max and wp, in Mpc/h. It needs the extra "fit".
"""

import argparse

import numpy as np

import onthefly
from onthefly.galaxies import ClusteringTable, HodLikelihood, TracerHalos, fit_hod

parser = argparse.ArgumentParser(description=__doc__)
for name in ("run", "redshift", "wp", "covariance"):
    parser.add_argument(name)
parser.add_argument("--density", type=float, required=True, help="in (h/Mpc)^3, known to 5%%")
parser.add_argument("--pi-max", type=float, default=30.0, help="in Mpc/h")
parser.add_argument("--mocks", type=int, help="how many the covariance came from")
parser.add_argument("--log-m-cut", type=float, nargs=2, default=(12.4, 13.4), help="its prior")
parser.add_argument("--live-points", type=int, default=500)
parser.add_argument("--to", default="best", help="the directory of the mock")
options = parser.parse_args()

low, high, wp = np.loadtxt(options.wp, unpack=True)
if not np.allclose(low[1:], high[:-1]):
    parser.error("each bin of wp must start where the last one ends")
redshift = float(options.redshift)
halos = TracerHalos.load(onthefly.open(options.run), redshift)
likelihood = HodLikelihood(
    ClusteringTable(halos, np.append(low, high[-1]), options.pi_max),
    data={"wp": wp},
    covariance=np.loadtxt(options.covariance),
    mocks=options.mocks,
    density=options.density,
    density_error=0.05 * options.density,
    priors={"log_m_cut": options.log_m_cut, "log_m1": (13.0, 14.8), "b_cent": (-0.4, 0.4)},
    fixed={"lrg": {}},
)
fit = fit_hod(likelihood, live_points=options.live_points)
for name, samples in fit.samples.items():
    print(f"{name}: {samples.mean():.3f} +- {samples.std():.3f}")

best = likelihood.maximize().best["lrg"]
models = {"galaxies": {"lrg": best}}
mock = onthefly.make_mocks(options.run, models, redshifts=[redshift], to=options.to)
fit.corner().savefig(mock.directory / "posterior.png")
print(mock.galaxies(redshift, "lrg").row_count, "galaxies in", mock.directory)
