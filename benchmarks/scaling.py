"""How time, memory and traffic go with the ranks, the threads and the size of the box.

Larger boxes are periodic copies of one snapshot, so that each does the same work per particle.
"""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from benchmarks.launching import (
    SMALL_RUN,
    WITH_HALOS,
    Results,
    compile_kernels,
    idle_bytes,
    run,
    stepping_seconds,
)
from nbody.snapshot.header import read_header

_SPAN = 0.012  # in ln a: about two steps at late times


@contextmanager
def tiled(snapshot: Path, copies: int, epochs: int = 1) -> Iterator[list[str]]:
    """The settings of a short run from `copies`³ copies of a GADGET HDF5 snapshot."""
    with tempfile.TemporaryDirectory() as folder, h5py.File(snapshot) as source:
        path = Path(folder, "tiled.hdf5")
        header = dict(source["Header"].attrs)
        particles = source["PartType1"]
        size = header["BoxSize"]
        count = len(particles["ParticleIDs"])
        counts = np.array([0, count * copies**3, 0, 0, 0, 0], np.uint64)
        shifts = size * np.array(list(product(range(copies), repeat=3)))
        with h5py.File(path, "w") as file:
            header |= {
                "NumPart_ThisFile": counts,
                "NumPart_Total": counts,
                "BoxSize": size * copies,
            }
            file.create_group("Header").attrs.update(header)
            file["PartType1/Coordinates"] = (
                particles["Coordinates"][...] + shifts[:, None]
            ).reshape(-1, 3)
            file["PartType1/Velocities"] = np.tile(particles["Velocities"], (copies**3, 1))
            file["PartType1/ParticleIDs"] = np.arange(counts[1], dtype=np.uint64)
        start = read_header(snapshot).redshift
        ends = (1 + start) * np.exp(-_SPAN * np.linspace(1, 0, epochs, endpoint=False)) - 1
        yield [
            f"initial.file={path}",
            "initial.length_unit=Mpc/h",
            f"output.redshifts={ends.round(3).tolist()}",
            "output.snapshots=[]",
            "report.enabled=false",
        ]


def measure_cores(parameters: Path, snapshot: Path) -> Results:
    """Two ranks, and two threads, against one, on 2³ copies: the means of three turns.

    Two separate runs at once show what the machine itself allows.
    """
    shapes = {
        "one core": [(1, 1)],
        "two ranks": [(2, 1)],
        "two threads": [(1, 2)],
        "two separate runs": [(1, 1), (1, 1)],
    }
    seconds = dict.fromkeys(shapes, 0.0)
    with tiled(snapshot, 2) as settings, ThreadPoolExecutor(2) as pool:
        settings += [f"{name}.enabled=false" for name in ("halos", "subsamples", "statistics")]
        for name in [*shapes] * 3:
            runs = list(pool.map(lambda shape: run(parameters, settings, *shape), shapes[name]))
            seconds[name] += sum(map(stepping_seconds, runs)) / len(runs) ** 2 / 3
    alone = seconds.pop("one core")
    return {"one core, s": alone} | {f"speed-up on {n}": alone / s for n, s in seconds.items()}


def measure_size(parameters: Path, snapshot: Path, ranks: int) -> Results:
    """The time per update, up to 4³ copies."""
    compile_kernels(ranks, 1)
    results = {}
    for copies in (1, 2, 4):
        with tiled(snapshot, copies) as settings:
            turns = [run(parameters, settings, ranks) for _ in range(5 if copies == 1 else 1)]
        count = read_header(snapshot).box.particle_count * copies**3
        name = f"{round(count ** (1 / 3))}³"
        seconds = np.mean(list(map(stepping_seconds, turns)))
        results[f"{name}: ns per update"] = 1e9 * float(seconds) / turns[0]["updates"]
    return results


def measure_memory(parameters: Path, snapshot: Path, ranks: int) -> Results:
    """The ranks' summed peaks above idle, in three epochs of 4³ copies, with each finder.

    `fast` has the grids of `standard`, and so its memory.
    """
    idle = idle_bytes(ranks)
    results = {}
    count = 64 * read_header(snapshot).box.particle_count
    with tiled(snapshot, 4, epochs=3) as settings:
        for finder in (None, "clumps", "subhalos"):
            name = f"with {finder}" if finder else "default analysis"
            more = [f"{finder}.enabled=true"] if finder else []
            run(SMALL_RUN, [*WITH_HALOS, *more], ranks)  # compiling takes memory too
            summary = run(parameters, [*settings, *more, "gravity.accuracy=fast"], ranks)
            results[f"{name}: bytes per particle"] = (sum(summary["peak_bytes"]) - idle) / count
    return results


def measure_ranks(parameters: Path, snapshot: Path) -> Results:
    """Counts, not times, on 2³ copies; so the ranks may outnumber the cores."""
    results: Results = {}
    count = 8 * read_header(snapshot).box.particle_count
    with tiled(snapshot, 2) as settings:
        for ranks in (4, 8, 16):
            summary = run(parameters, settings, ranks)
            idle = idle_bytes(ranks) / ranks
            by_rank = summary["by_rank"]
            sent = np.array(by_rank["bytes_sent"]) / summary["steps"]
            own: dict[str, Any] = {
                "MB sent per step, mean": sent.mean() / 1e6,
                "MB sent per step, most": sent.max() / 1e6,
                "bytes per particle": (sum(summary["peak_bytes"]) - ranks * idle) / count,
                "MB above idle, most": (max(summary["peak_bytes"]) - idle) / 1e6,
                "pairs, most over mean": max(by_rank["pairs"]) / np.mean(by_rank["pairs"]),
            }
            results |= {f"{ranks} ranks: {name}": float(value) for name, value in own.items()}
    return results
