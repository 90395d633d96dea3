"""What each preset costs, in time and in error, against short steps from the same seeds.

    python -m validation.steps FOLDER [--seeds 24] [--presets fast standard] [--spacings 1]

It prints the manual's table. Each run is kept in the folder, so that a second call makes only
those that are missing.
"""

import argparse
import json
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import onthefly
from nbody.gravity.accuracy import PRESETS
from nbody.kernels.arrays import Array

SIDE = 32
SPACINGS = (0.3, 1.0, 2.0)  # Mpc/h
REFERENCE = ("gravity.accuracy=high", "gravity.long_steps=false")
_EARLY, _LATE = (2.0, 1.0), (0.5, 0.2, 0.0)  # redshifts
CORE = 0.1  # spacings: four softening lengths at z = 0
_DECIMALS = 2, 2, 1, 1, 1, 1


class Figures(NamedTuple):
    """Of one box. The halos' are sums over the late epochs."""

    early_power: float  # the logarithm, from half the Nyquist wavenumber to all of it
    late_power: float
    fine_power: float  # late, at two to four times that wavenumber
    halos: float
    mass: float
    cores: float
    seconds: float
    updates: float


class _Measure(onthefly.Hook):
    needs = ("halos",)
    reads_files = False

    def __init__(self) -> None:
        self.epochs: list[list[float]] = []

    def on_epoch(self, state: onthefly.State) -> None:
        halos = state.products["halos"].columns
        points = state.positions / state.box.size
        centres = halos["SO_L2max_central_particle"] / state.box.size % 1
        cores = KDTree(points, boxsize=1).query_ball_point(
            centres % 1, CORE / SIDE, return_length=True
        )
        powers = log_power(points, 1), log_power(points, 4)
        self.epochs.append([*powers, len(centres), halos["N"].sum(), cores.sum()])


def log_power(points: Array, end: float) -> float:
    """In the octave that ends at so many Nyquist wavenumbers, of positions in box sides.

    It has the window of a cloud in a cell, which cancels in a ratio.
    """
    side = round(len(points) ** (1 / 3))
    nodes, folds = 2 * side, math.ceil(end)
    places = points * folds * nodes
    cells = places.astype(int)
    mesh = np.zeros(nodes**3)
    for corner in np.ndindex(2, 2, 2):
        shares = np.abs(cells + 1 - np.array(corner) - places).prod(axis=1)
        index = np.ravel_multi_index(tuple((cells + corner).T), (nodes,) * 3, mode="wrap")
        mesh += np.bincount(index, shares, nodes**3)
    squares = np.fft.fftfreq(nodes, 1 / nodes) ** 2
    k = np.sqrt(sum(np.ix_(squares, squares, squares))) * folds / (end * side / 2)
    modes = np.fft.fftn(mesh.reshape(k.shape))[(k > 0.5) & (k <= 1)]
    return float(np.log(np.sum(np.abs(modes) ** 2)))


def measure(spacing: float, seed: int, settings: Sequence[str]) -> Figures:
    """Run one box in this process."""
    hook = _Measure()
    with tempfile.TemporaryDirectory() as folder:
        tables = {
            "box": {"size": SIDE * spacing, "particles_per_side": SIDE},
            "initial": {"seed": seed},
            "output": {"directory": folder, "redshifts": [*_EARLY, *_LATE], "progress": "none"},
            "checkpoint": {"at_end": False},
            **{name: {"enabled": False} for name in ("report", "statistics")},
        }
        onthefly.simulate(tables, hooks=[hook], settings=settings)
        summary = json.loads(Path(folder, "summary.json").read_text())
    early, late = np.split(np.array(hook.epochs), [len(_EARLY)])
    seconds = sum(time for name, time in summary["phase_seconds"].items() if name.islower())
    powers = early[:, 0].mean(), *late[:, :2].mean(axis=0)
    return Figures._make([*powers, *late[:, 2:].sum(0), seconds, summary["updates"] / SIDE**3])


def kept(folder: Path, name: str, spacing: float, seeds: int, settings: Sequence[str]) -> Array:
    """The figures of the first seeds, by seed, from the folder or else from new runs."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {seed: folder / f"{name}_{spacing:g}_{seed}.txt" for seed in range(1, seeds + 1)}
    for seed, path in paths.items():
        if not path.exists():
            np.savetxt(path, measure(spacing, seed, settings))
    return np.array([np.loadtxt(path) for path in paths.values()])


def errors(ours: Array, right: Array) -> tuple[Array, Array]:
    """The relative errors of the six figures, stacked over seeds, and their standard errors."""
    powers = (ours - right)[:, :3]
    counts = (ours - right)[:, 3:6] / right[:, 3:6].mean(axis=0)
    each = np.hstack([np.expm1(powers), counts])
    return each.mean(axis=0), each.std(axis=0, ddof=1) / np.sqrt(len(each))


def row(name: str, spacing: float, ours: Array, right: Array) -> str:
    """One line of the table."""
    cells = [
        f"{100 * m:+.{n}f} ± {100 * e:.{n}f}"
        for m, e, n in zip(*errors(ours, right), _DECIMALS, strict=True)
    ]
    seconds, updates = np.median(ours[:, 6:], axis=0)
    return f"| {spacing:g} | `{name}` | {seconds:.1f} | {updates:.0f} | {' | '.join(cells)} |"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m validation.steps", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--presets", nargs="*", choices=PRESETS, default=list(PRESETS))
    parser.add_argument("--spacings", nargs="+", type=float, default=SPACINGS, help="in Mpc/h")
    options = parser.parse_args()
    print("| l | Preset | Seconds | Updates | Early P | Late P | Fine P | Halos | Mass | Cores |")
    print("|---" * 10 + "|")
    for spacing in options.spacings:
        right = kept(options.folder, "reference", spacing, options.seeds, REFERENCE)
        for name in options.presets:
            ours = kept(options.folder, name, spacing, options.seeds, [f"gravity.accuracy={name}"])
            print(row(name, spacing, ours, right), flush=True)


if __name__ == "__main__":
    main()
