"""How the commands that read a run grow with it: ten times the halos, in ten times the volume.

The runs are of small balls of particles that drift and collide, so that halos cost few particles.
"""

import ctypes
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import onthefly
from benchmarks.launching import Results
from onthefly.report import write_report

HALOS = 300, 20_000, 200_000  # the first run loads the kernels
_REDSHIFTS = 0.6, 0.4, 0.2, 0.0
_MEMBERS, _VOLUME = 30, 200.0  # of a ball, on average; (Mpc/h)³
_HOD = ["galaxies.hod.log_m_cut=13.3", "galaxies.hod.log_m1=14"]

Task = Callable[[Path, Path], object]


def _exporting(format: str) -> Task:
    return lambda run, to: onthefly.export(run, format, to)


_TASKS: dict[str, Task] = {
    **{f"export {n}": _exporting(n) for n in ("consistent-trees", "gadget4", "hlist", "abacus")},
    "mock": lambda run, to: onthefly.make_mocks(run, settings=_HOD, to=to),
    "report": lambda run, to: write_report(onthefly.open(run), to / "report.html"),
    "relink": lambda run, _: onthefly.relink(onthefly.open(run)),
    "history": lambda run, _: onthefly.open(run).history(0.0, slice(0, None, 2), ["M200c"]),
    "one tree": lambda run, _: onthefly.open(run).tree_of(0.0, 100),
}


def measure_growth(halos: tuple[int, int, int] = HALOS) -> Results:
    """Each task's time and peak memory on the largest run, and over those on the middle one."""
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        first, *runs = (_make_run(Path(scratch, str(count)), count) for count in halos)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            for name in _TASKS:
                small, large = (pool.apply(_cost, (name, first, run)) for run in runs)
                for unit, fewer, more in zip(("s", "MB"), small, large, strict=True):
                    results[f"{name}: {unit}"] = more
                    results[f"{name}: {unit}, over a tenth of the halos"] = more / max(fewer, 1e-3)
    return results


def _make_run(directory: Path, halos: int) -> Path:
    random = np.random.default_rng(halos)
    size = (halos * _VOLUME) ** (1 / 3)
    ball = np.repeat(np.arange(halos), random.integers(_MEMBERS - 10, _MEMBERS + 11, halos))
    centres = random.uniform(0, size, (halos, 3))
    motions = random.normal(0, 300, (halos, 3))
    positions = centres[ball] + random.normal(0, 0.1, (len(ball), 3))
    velocities = motions[ball] + random.normal(0, 100, (len(ball), 3))
    tables = {
        "box": {"size": size},
        "cosmology": {"omega_m": 0.3, "h": 0.7},
        "halos": {"min_particles": 15},
        "subsamples": {"fraction_a": 0.1, "fraction_b": 0.2},
        "output": {"directory": str(directory), "progress": "none"},
        "report": {"enabled": False},
    }
    with onthefly.Analysis(tables) as analysis:
        for redshift in _REDSHIFTS:
            moved = (positions - redshift * motions[ball] / 100) % size
            analysis.add_epoch(redshift, moved, velocities, np.arange(len(ball)))
    return directory


def _cost(name: str, first: Path, run: Path) -> tuple[float, float]:
    """Seconds, and the MB by which the process's peak passes what it held before. Linux only."""

    def status(key: str) -> float:
        return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3

    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        _TASKS[name](first, Path(one))
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak
        held = status("VmRSS")
        started = time.perf_counter()
        _TASKS[name](run, Path(other))
        return time.perf_counter() - started, status("VmHWM") - held
