"""A gas-regulator galaxy model inside a run, and the same model afterwards on its trees.

onthefly run params.toml --set subhalos.enabled=true --hook examples/gas_regulator.py:Galaxies
python examples/gas_regulator.py OUTPUT_DIR
"""

import sys
from typing import Any

import numpy as np

import onthefly

BARYONS, DEPLETION, WIND_SPEED = 0.156, 2.0, 250.0  # their share; Gyr; km/s


def evolve(subhalo: Any, before: Any, time: float) -> dict[str, float]:
    """One galaxy after `time` Gyr, given its progenitors. Gas comes in as the halo grows."""
    fed = before["fed"].sum()
    inflow = max(0.0, BARYONS * subhalo["peak_mass"] - fed) if subhalo["host"] < 0 else 0.0
    gas = before["gas"].sum() + inflow
    loading = (WIND_SPEED / float(subhalo["peak_vcirc_max"])) ** 2
    formed = gas * -np.expm1(-(1 + loading) * time / DEPLETION) / (1 + loading)
    stars = before["stars"].sum() + formed
    return {"fed": fed + inflow, "gas": gas - (1 + loading) * formed, "stars": stars}


class Galaxies(onthefly.HaloHook):
    """One galaxy in each subhalo and orphan. Merging ones add up."""

    kind, radius = "subhalos", 0
    columns = dict.fromkeys(["fed", "gas", "stars"], "f8")
    units = dict.fromkeys(columns, "Msun/h")

    def measure(self, halo: Any, particles: Any, progenitors: Any) -> dict[str, float]:
        ages = self.epoch.cosmology.age(z=np.append(self.epoch.redshift, progenitors.redshift))
        return evolve(halo, progenitors, np.ptp(ages))


def afterwards(run: onthefly.Run) -> Any:
    """The galaxies of all the rows of the trees. A row's progenitors come after it."""
    trees = run.trees("subhalos")
    epochs, ages = trees.epochs, run.cosmology.age(z=trees.redshifts)
    catalogs = [dict(run.subhalos(z)) for z in trees.redshifts]
    galaxies = np.zeros(trees.row_count, [*Galaxies.columns.items()])
    progenitors: list[list[int]] = [[] for _ in range(trees.row_count + 1)]  # and of row -1
    for row in reversed(range(trees.row_count)):
        subhalo = {name: v[trees["HaloIndex"][row]] for name, v in catalogs[epochs[row]].items()}
        time = np.ptp(ages[epochs[[row, *progenitors[row]]]])
        galaxies[row] = (*evolve(subhalo, galaxies[progenitors[row]], time).values(),)
        progenitors[trees["DescendantIndex"][row]].append(row)
    return galaxies


if __name__ == "__main__":
    run = onthefly.open(sys.argv[1])
    is_last = run.trees("subhalos").epochs == len(run.redshifts) - 1
    inside = np.nansum(run.subhalos(run.redshifts[-1])["stars"])
    print(f"Stars: {inside:.9e} Msun/h; afterwards: {afterwards(run)['stars'][is_last].sum():.9e}")
