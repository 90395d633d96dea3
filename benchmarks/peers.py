"""What the runs of other codes share: our particles and softening, and a check of their answer."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import onthefly
from benchmarks.launching import Results
from nbody.box import FIXED_POINT_RANGE, from_fixed_point
from nbody.gravity.accuracy import SPLINE_PER_PLUMMER
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.particles import Particles
from nbody.snapshot.header import SnapshotHeader
from nbody.snapshot.reader import read_particles
from onthefly.driver.plan import RunPlan, plan_run
from onthefly.parameters.reader import read_parameters

# Particles that also carry the smooth matter's 0.45% give up to 3% more power.
_MOST_POWER_DIFFERENCE = 0.06
_BANDS = 3


def starting_particles(plan: RunPlan) -> Particles:
    """Those of a run that starts from a file."""
    if not isinstance(plan.source, SnapshotHeader):
        raise SystemExit("a peer is compared only on a run with an initial.file")
    return read_particles(Communicator(), plan.source)


def plan_from(parameters: Path, snapshot: Path) -> RunPlan:
    """A run of these parameters that starts from the snapshot."""
    settings = [
        f"initial.file={snapshot.absolute()}",
        "output.redshifts=-0.5",
        "output.snapshots=[]",
    ]
    return plan_run(read_parameters(parameters, settings))


def softening_difference(plan: RunPlan, reach: float, law: Callable[[Array], Array]) -> Array:
    """What turns a peer's forces on the starting particles into those with Abacus's spline.

    Within `reach` Plummer lengths, its force over r is `law`(r / reach) / reach³.
    """
    box = plan.physics.box
    stored = starting_particles(plan)["position"]
    length = plan.physics.softening.comoving(1 / (1 + plan.parameters.initial.start))
    points = from_fixed_point(stored, box.size)
    ours = SPLINE_PER_PLUMMER * length
    theirs = reach * length
    one, other = KDTree(points, boxsize=box.size).query_pairs(theirs, output_type="ndarray").T
    offsets = (stored[other] - stored[one]).view(np.int32) * (box.size / FIXED_POINT_RANGE)
    r = np.maximum(np.linalg.norm(offsets, axis=1), 1e-6 * length)
    u = r / ours
    abacus = np.where(u < 1, (10 - 15 * u + 6 * u**2) / ours**3, r**-3)
    pulls = offsets * (abacus - law(r / theirs) / theirs**3)[:, None]
    difference = np.zeros(points.shape)
    np.add.at(difference, one, pulls)
    np.add.at(difference, other, -pulls)
    return difference


def checked_power(name: str, points: Array, ours: onthefly.Run) -> Results:
    """How far a peer's last P(k) is from ours. A time is worth nothing if that is far.

    `points` are in box sides. The bands reach half the particles' Nyquist wavenumber.
    """
    table = ours.power_spectrum(ours.redshifts_of("statistics")[-1])
    side = 2 * round(len(points) ** (1 / 3))
    size = ours.box.size
    kept = max(1, int(np.searchsorted(table["k_max"], np.pi * side / (4 * size))))
    edges = np.append(table["k_min"][:kept], table["k_max"][kept - 1]) * size / (2 * np.pi)
    corners, fractions = np.divmod(points * side, 1)
    counts = np.zeros((side,) * 3)
    for step in np.ndindex(2, 2, 2):
        weights = np.where(step, fractions, 1 - fractions).prod(axis=1)
        np.add.at(counts, tuple((corners.astype(int) + step).T % side), weights)
    x, y, z = np.ix_(*[np.fft.fftfreq(side, 1 / side)] * 3)
    window = (np.sinc(x / side) * np.sinc(y / side) * np.sinc(z / side)) ** 2
    power = size**3 * np.abs(np.fft.fftn(counts) / (window * len(points))) ** 2
    theirs = np.histogram(np.sqrt(x**2 + y**2 + z**2), edges, weights=power)[0]
    band = np.arange(kept) * min(_BANDS, kept) // kept
    ratios = np.bincount(band, theirs) / np.bincount(band, (table["power"] * table["modes"])[:kept])
    difference = float(np.abs(ratios - 1).max())
    if not difference <= _MOST_POWER_DIFFERENCE:
        raise SystemExit(
            f"{name}'s power over ours is {ratios.round(3)}, so its time is not quoted"
        )
    return {"largest difference in the last P(k)": difference}
