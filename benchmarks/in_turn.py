"""Whole runs of the seeded boxes, with each version in turn on the same particles."""

import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
import tomli_w

import onthefly
from benchmarks.launching import Results, compile_kernels, run
from benchmarks.versions import Version
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters

BOXES = [Path(__file__).parent / f"boxes/{name}.toml" for name in ("resolved", "survey")]
NO_ANALYSIS = [f"{table}.enabled=false" for table in ("halos", "statistics", "report")]


def measure_in_turn(
    boxes: Sequence[Path],
    settings: Sequence[str],
    versions: Sequence[Version],
    ranks: int,
    threads: int,
    repeats: int,
) -> Iterator[Results]:
    """For each box, every version's median wall time, and the second's over the first's."""
    for version in versions:
        compile_kernels(ranks, threads, version)
    for box in boxes:
        with tempfile.TemporaryDirectory() as scratch:
            parameters = from_stored_particles(box, settings, Path(scratch), ranks)
            folders = [Path(scratch, str(number)) for number in range(len(versions))]
            rounds = [
                [
                    run(parameters, [], ranks, threads, version, folder)
                    for version, folder in zip(versions, folders, strict=True)
                ]
                for _ in range(repeats)
            ]
            results: Results = {}
            for version, runs in zip(versions, zip(*rounds, strict=True), strict=True):
                wall = statistics.median(summary["wall"] for summary in runs)
                results[f"{version.name}: wall time, s"] = wall
                results[f"{version.name}: steps"] = runs[0]["steps"]
                results[f"{version.name}: particle-updates/s"] = runs[0]["updates"] / wall
            if len(versions) > 1:
                ratios = [theirs["wall"] / ours["wall"] for ours, theirs in rounds]
                results[f"times faster than {versions[1].name}"] = statistics.median(ratios)
                results |= _differences(*map(onthefly.open, folders))
            yield {f"{box.stem}: {name}": value for name, value in results.items()}


def from_stored_particles(box: Path, settings: Sequence[str], folder: Path, ranks: int) -> Path:
    """A parameter file that starts from a snapshot, since versions differ in what a seed gives.

    It has only the keys that `box` and `settings` give, so that an earlier version knows them.
    """
    asked = read_parameters(box, settings)
    tables = asked.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if asked.initial.file is None:
        start = plan_run(asked).parameters.initial.start
        stops = [f"initial.redshift={start}", "output.redshifts=[]", f"output.snapshots={start}"]
        alone = [*settings, *stops, *NO_ANALYSIS, "lightcone=[]", "galaxies={}"]
        run(box, alone, ranks, keep=folder / "start")
        path = next(folder.glob("start/snapshots/*.hdf5"))
        with h5py.File(path, "r+") as file:  # as plain GADGET, it has no format to be refused for
            file.attrs.clear()
        tables["initial"] = {"file": str(path)}
    (folder / "params.toml").write_text(tomli_w.dumps(tables))
    return folder / "params.toml"


def _differences(ours: onthefly.Run, theirs: onthefly.Run) -> Results:
    """That a faster run still gives the same answer."""
    if not (epochs := ours.redshifts_of("statistics")):
        return {}
    mine, other = (each.power_spectrum(epochs[-1]) for each in (ours, theirs))
    count = min(mine.row_count, other.row_count)
    differences = np.abs(mine["power"][:count] / other["power"][:count] - 1)
    return {"largest difference in the last P(k)": float(differences.max())}
