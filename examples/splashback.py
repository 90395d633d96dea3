"""Stack the halos' density profiles inside a run, and find their splashback radius.

mpirun -n 2 python -m onthefly.run params.toml --hook examples/splashback.py:Profile
python examples/splashback.py OUTPUT_DIR
"""

import sys
from typing import Any

import numpy as np
from scipy.signal import savgol_filter

import onthefly

EDGES = np.geomspace(0.1, 3.0, 25)  # in R200m


class Profile(onthefly.HaloHook):
    """Counts the particles in shells about each halo."""

    radius = EDGES[-1]
    columns = {"shell_counts": ("i4", len(EDGES) - 1)}
    units = {"shell_counts": "particles"}

    def measure(self, halo: Any, particles: Any, progenitors: Any) -> dict[str, Any]:
        distances = np.sort(np.linalg.norm(particles.separation, axis=1))
        return {"shell_counts": np.diff(np.searchsorted(distances, EDGES * halo["R200m"]))}


def stacked_density(run: onthefly.Run, redshift: float, fewest: int = 300) -> Any:
    """The hosts' median density in each shell, over the mean. A neighbour hardly moves a median."""
    halos = run.halos(redshift)
    hosts = (halos["parent"] < 0) & (halos["N"] >= fewest)
    volumes = 4 * np.pi / 3 * np.diff(EDGES**3) * halos["R200m"][hosts, None] ** 3
    return np.median(halos["shell_counts"][hosts] / volumes, axis=0) * run.box.spacing**3


def splashback(density: Any) -> tuple[float, float]:
    """The radius, in R200m, at which a profile is steepest; and its logarithmic slope there."""
    radii = np.sqrt(EDGES[1:] * EDGES[:-1])
    slopes = savgol_filter(np.log(density), 7, 2, deriv=1, delta=np.log(radii[1] / radii[0]))
    return radii[slopes.argmin()], slopes.min()


if __name__ == "__main__":
    run = onthefly.open(sys.argv[1])
    radius, slope = splashback(stacked_density(run, run.redshifts[-1]))
    print(f"The splashback radius is {radius:.2f} R200m, where the slope is {slope:.1f}")
