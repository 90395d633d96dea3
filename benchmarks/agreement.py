"""How far a run is from a reference run of the same particles, in power and in halos' cores."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import onthefly
from benchmarks.launching import Results
from nbody.box import from_fixed_point
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.snapshot.header import read_header
from nbody.snapshot.reader import read_particles
from onthefly.driver.plan import RunPlan
from validation.steps import CORE, log_power

_OCTAVES = 0.25, 0.5, 1, 2  # where each ends, in Nyquist wavenumbers
_LARGEST = 100


def points_of(snapshots: Sequence[Path]) -> dict[float, Array]:
    """The positions in box sides, by redshift."""
    return {
        header.redshift: from_fixed_point(read_particles(Communicator(), header)["position"], 1.0)
        for header in map(read_header, snapshots)
    }


def agreement(plan: RunPlan, found: Mapping[float, Array], right: Mapping[float, Array]) -> Results:
    """Relative differences, as means over the epochs. Both have positions in box sides."""
    ours, theirs = (
        np.array([_figures(plan, z, points % 1) for z, points in run.items()])
        for run in (found, right)
    )
    names = [f"power at {end / 2:g} to {end:g} Nyquist" for end in _OCTAVES]
    differences = np.expm1((ours - theirs).mean(axis=0))
    return dict(zip([*names, "particles in cores"], differences.tolist(), strict=True))


def _figures(plan: RunPlan, redshift: float, points: Array) -> list[float]:
    """Their logarithms. The cores are those of the largest halos, as our CompaSO finds them."""
    box, cosmology = plan.physics.box, plan.physics.cosmology
    with tempfile.TemporaryDirectory() as folder:
        tables = {
            "box": {"size": box.size},
            "cosmology": {"omega_m": cosmology.omega_m, "h": cosmology.h},
            "output": {"directory": folder, "progress": "none"},
            "report": {"enabled": False},
        }
        with onthefly.Analysis(tables) as analysis:
            given = points * box.size, np.zeros(points.shape), np.arange(len(points))
            halos = analysis.add_epoch(redshift, *given)["halos"].columns
    centres = halos["SO_L2max_central_particle"][np.argsort(halos["N"])[-_LARGEST:]] / box.size
    radius = CORE / box.particles_per_side
    cores = KDTree(points, boxsize=1).query_ball_point(centres % 1, radius, return_length=True)
    return [*(log_power(points, end) for end in _OCTAVES), float(np.log(cores.sum()))]
