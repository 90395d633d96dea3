"""Time each analysis on one core, on the last of some snapshots."""

import tempfile
from pathlib import Path

import numpy as np

import onthefly
from benchmarks.launching import best_of
from nbody.kernels.arrays import take_rows
from nbody.parallel.ragged import Ragged
from onthefly.products.associations.associator import Associator
from onthefly.products.clumps.amr import Shape
from onthefly.products.clumps.phew import PhewThresholds, Segmentation
from onthefly.products.clumps.regions import gather_regions
from onthefly.products.halos.hooks import find_halos
from onthefly.products.halos.thresholds import KERNEL_RADIUS
from onthefly.products.subsamples.hooks import NEITHER, classify


class Timer(onthefly.Hook):
    """Keeps each epoch's subsamples, and times everything at the end."""

    needs = ("density", "halos")

    def __init__(self) -> None:
        self.results: dict[str, float] = {}
        self._samples: list[Ragged] = []

    def on_epoch(self, state: onthefly.State) -> None:
        halos = state.products["halos"]
        rows = np.flatnonzero(classify(halos.members["id"], (0.03, 0.07)) != NEITHER)
        names = {"key": "HaloIndex", "position": "x_L2com", "N": "N"}
        heads = {name: halos.columns[column] for name, column in names.items()}
        offsets = np.searchsorted(rows, halos.offsets)
        self._samples.append(Ragged(heads, offsets, take_rows(dict(halos.members), rows)))

    def on_finish(self, state: onthefly.State) -> None:
        count = state.box.particle_count
        radius = KERNEL_RADIUS * state.box.spacing
        density = best_of(5, lambda: state.kernel_density(radius))
        halos = best_of(5, lambda: find_halos(state, state.products["density"], 35))
        shape = Shape(round(state.box.particles_per_side), 6)
        leaves, particles, the_rest = gather_regions(state, shape, 8, 80.0)
        particles |= the_rest()
        gravity = state.box.gravity_per_particle / state.scale_factor

        def find_clumps() -> None:
            peaks = Segmentation(leaves, shape, particles, PhewThresholds())
            peaks.unbind(peaks.heights, state.box.size, gravity)

        self.results = {
            "CompaSO without the density, particles/s": count / halos,
            "CompaSO with the density, particles/s": count / (halos + density),
            "the refined mesh, s": best_of(5, lambda: gather_regions(state, shape, 8, 80.0)),
            "PHEW with unbinding on it, s": best_of(5, find_clumps),
            "associations, halos/s": len(self._samples[-1]) / self._associate_last(state),
        }

    def _associate_last(self, state: onthefly.State) -> float:
        associators = [Associator(state.communicator, state.box.size) for _ in range(51)]
        for associator in associators:
            for samples in self._samples[-3:-1]:
                associator.associate(samples, 1.0)
        return best_of(50, lambda: associators.pop().associate(self._samples[-1], 1.0))


def measure_analysis(snapshots: list[Path]) -> dict[str, float]:
    """The rates and times, by name."""
    timer = Timer()
    off = {"enabled": False}
    with tempfile.TemporaryDirectory() as directory:
        tables = {
            "halos": off,
            "subsamples": off,
            "report": off,
            "gravity": {"threads": 1, "backend": "cpu"},
        }
        output = {"directory": directory, "progress": "none"}
        onthefly.analyze_snapshots({**tables, "output": output}, snapshots, [timer])
    return timer.results
