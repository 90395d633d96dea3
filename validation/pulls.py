"""How honest the example's fits are: python -m validation.pulls RUN REDSHIFT

It fits log_m1 to 40 single mocks, each with a model of its own seeds.
"""

import dataclasses
import sys
from collections.abc import Callable

import numpy as np

import onthefly
from examples.fit_hod import MOCKS, SEEDS, TRUTH, covariance_of, likelihood_of, measure
from onthefly.galaxies import HodHalos

_FITS = 40
_GRID = np.linspace(-0.6, 0.6, 49)


def pulls_of(load: Callable[[int], HodHalos]) -> list[float]:
    """Each posterior's mean less the truth, over its width. `load` gives the halos of a seed."""
    covariance = covariance_of(load, range(MOCKS))
    pulls = []
    for first in range(1000, 1000 + _FITS * (SEEDS + 1), SEEDS + 1):
        halos = [load(first + 1 + number) for number in range(SEEDS)]
        likelihood = likelihood_of(measure(load(first)), covariance, halos)
        logs = np.array(
            [likelihood(dataclasses.replace(TRUTH, log_m1=TRUTH.log_m1 + x)) for x in _GRID]
        )
        weights = np.exp(logs - logs.max())
        mean = np.average(_GRID, weights=weights)
        spread = np.average((_GRID - mean) ** 2, weights=weights) + (_GRID[1] - _GRID[0]) ** 2 / 12
        pulls.append(mean / np.sqrt(spread))
    return pulls


if __name__ == "__main__":
    run = onthefly.open(sys.argv[1])
    redshift = float(sys.argv[2])
    found = np.array(pulls_of(lambda seed: HodHalos.load(run, redshift, seed=seed)))
    print(f"rms pull {np.sqrt(np.mean(found**2)):.2f}, worst {np.abs(found).max():.1f}")
