"""What the engine of `HaloHook` costs, on one thread, beside the built-in spheres' search."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import onthefly
from benchmarks.launching import Results, best_of
from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from onthefly.products.halos.spherical_overdensity import Spheres

_RADII = (1.0, 3.0)  # in R200m


class _Idle(onthefly.HaloHook):
    """Notes when it is called, and does nothing else."""

    columns = {"one": "f4", "two": "i4", "three": ("f4", 10)}

    def __init__(self) -> None:
        self.calls: list[float] = []
        self._results = {"one": 1.0, "two": 2, "three": np.zeros(10)}

    def measure(self, halo: Any, particles: Any, progenitors: Any) -> dict[str, Any]:
        self.calls.append(time.perf_counter())
        halo["M200c"], particles.is_member, progenitors["one"]
        return self._results


class _Searches(onthefly.Hook):
    needs = ("halos", "structure")

    def on_epoch(self, state: onthefly.State) -> None:
        centres = state.products["halos"].columns["x_L2com"]
        unit = state.products["structure"].columns["R200m"]
        fixed = to_fixed_point(centres, state.box.size)

        def ratio(radii: Any) -> float:
            reaches = radii * FIXED_POINT_RANGE / state.box.size
            own = best_of(5, lambda: Spheres(state, fixed, reaches).radii(0, len(fixed)))
            return best_of(5, lambda: [*onthefly.particles_within(state, centres, radii)]) / own

        self.results = {
            f"fetching to {r:g} R200m, over the spheres": ratio(r * unit) for r in _RADII
        }


def measure_halo_hooks(snapshot: Path) -> Results:
    """The search's time over that of the sorted distances, and the time between two halos."""
    idle, searches = _Idle(), _Searches()
    with tempfile.TemporaryDirectory() as directory:
        tables = {
            "report": {"enabled": False},
            "gravity": {"threads": 1, "backend": "cpu"},
            "output": {"directory": directory, "progress": "none"},
        }
        for _ in range(2):  # the first loads the kernels
            idle.calls.clear()
            onthefly.analyze_snapshots(tables, [snapshot], [idle, searches], overwrite=True)
    return searches.results | {"µs for each halo": 1e6 * float(np.diff(idle.calls).mean())}
