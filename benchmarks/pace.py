"""What the host does while a GPU would wait: epochs and light cones.

Each measure is a few steps from copies of one snapshot, with every version in turn.
"""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

from astropy.io import fits

from benchmarks.in_turn import BOXES, NO_ANALYSIS
from benchmarks.launching import SMALL_RUN, Results, compile_kernels, environment, run
from benchmarks.scaling import tiled
from benchmarks.versions import INSTALLS, ROOT, WORKING_TREE, Version
from nbody.snapshot.header import read_header

Probed = dict[str, Any]

_PROBES = Path(__file__).with_name("probes")
SIMULATOR = ROOT / "tests/support/gpu/site"
_EPOCHS = 5  # the first loads the kernels, and has no progenitors to link


def seeded_snapshot() -> Path:
    """The resolved box at z = 0.5, which is made once and kept."""
    path = INSTALLS / "resolved/snapshots/z0.500.hdf5"
    if not path.exists():
        stops = ["output.redshifts=[]", "output.snapshots=[0.5]", *NO_ANALYSIS]
        run(BOXES[0], stops, 2, keep=path.parents[1])
    return path


def probe(name: str, settings: Sequence[str], version: Version, cores: Sequence[int]) -> Probed:
    """What a probe prints of a run on these cores alone, and the crossings in its maps."""
    with tempfile.TemporaryDirectory() as scratch:
        parameters = Path(scratch, "params.toml")
        variables = environment(version)
        parameters.write_text('[output]\nprogress = "none"\n[checkpoint]\nat_end = false\n')
        if "gravity.backend=cuda" in settings:
            variables["PYTHONPATH"] += f":{SIMULATOR}"
        own = [f"output.directory={scratch}/out", f"gravity.threads={len(cores)}"]
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores)), sys.executable]
        command = [*pinned, _PROBES / name, parameters, "gravity.backend=cpu", *own, *settings]
        done = subprocess.run(
            list(map(str, command)), env=variables, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"{name} failed under {version.name}:\n{done.stderr[-2000:]}")
        crossings = sum(int(fits.getdata(p)["COUNT"].sum()) for p in Path(scratch).rglob("*.fits"))
        found: Probed = json.loads(done.stdout.splitlines()[-1])
        return found | {"crossings": crossings}


def first_cores(count: int) -> list[int]:
    """Of those that this process may use."""
    return sorted(os.sched_getaffinity(0))[:count]


@functools.cache
def _warm_up(version: Version) -> None:
    compile_kernels(1, 1, version)
    run(SMALL_RUN, [], 1, version=version)


def epoch_of(snapshot: Path, copies: int, version: Version, cores: Sequence[int]) -> Results:
    """The median seconds of an epoch with its files, and of the parts of it that a probe times."""
    _warm_up(version)
    with tiled(snapshot, copies, _EPOCHS) as settings:
        found = probe("epochs.py", settings, version, cores)
    epochs = found["epochs"][1:]
    times = {name: statistics.median(epoch[name] for epoch in epochs) for name in epochs[0]}
    power = times.pop("power")  # on threads, and on the device
    with_power = {
        name: seconds + power * (not name.startswith("trailing"))
        for name, seconds in times.items()
        if name not in ("downloaded", "files")
    }
    whole = statistics.median(epoch["all"] + epoch["files"] for epoch in epochs) + power
    return with_power | {"with files": whole, "particles": found["particles"]}


def cone_of(
    snapshot: Path, version: Version, half_angle: float, *more: str, subsample_b: bool = True
) -> Probed:
    """A run on one core with nothing but a cone of nside 1024, unless `more` says otherwise."""
    _warm_up(version)
    depth = read_header(snapshot).redshift - 1e-6
    cone = f"observer=[1, 2, 3], max_redshift={depth}, half_angle={half_angle}, nside=1024"
    cone += ", shear_margin=0"  # its crossings are in no map, and a full sky has none
    cone += "" if subsample_b else ", subsample_b=false"
    with tiled(snapshot, 1) as settings:
        settings += [f"lightcone=[{{{cone}}}]", *(more or NO_ANALYSIS)]
        return probe("epochs.py", settings, version, first_cores(1))


@mock.patch.dict(os.environ, ONLY_TOTALS="1")
def measure_epoch(snapshot: Path, versions: Sequence[Version], repeats: int) -> Results:
    """On 2³ copies. Two separate runs at once show what the machine itself allows."""
    one, two = first_cores(1), first_cores(2)
    turns = []
    for _ in range(repeats):
        alone = [epoch_of(snapshot, 2, version, one) for version in versions]
        ours = alone[0]
        turn = {}
        for version, times in zip(versions, alone, strict=True):
            turn[f"{version.name}: one thread, s"] = times["with files"]
        if len(versions) > 1:
            turn[f"times faster than {versions[1].name}"] = (
                alone[1]["with files"] / ours["with files"]
            )
        shared = epoch_of(snapshot, 2, versions[0], two)
        for name, key in (("", "with files"), (", until the stepper goes on", "all")):
            turn[f"share in threaded kernels{name}"] = ours["threaded"] / ours[key]
            turn[f"speed-up on two threads{name}"] = ours[key] / shared[key]
        with ThreadPoolExecutor(2) as pool:
            both = pool.map(lambda core: epoch_of(snapshot, 2, WORKING_TREE, [core])["all"], two)
            turn["speed-up on two separate runs"] = sum(ours["all"] / seconds for seconds in both)
        turns.append(turn)
    return _medians(turns)


def measure_add_epoch(
    snapshots: Sequence[Path], versions: Sequence[Version], repeats: int
) -> Results:
    """The last of these epochs, on one thread and on two."""

    def seconds(version: Version, threads: int) -> float:
        command = [sys.executable, *map(str, (_PROBES / "add_epoch.py", threads, *snapshots))]
        printed = subprocess.check_output(command, env=environment(version), text=True)
        return float(statistics.median(json.loads(printed.splitlines()[-1])))

    turns = []
    for _ in range(repeats):
        turn = {}
        for threads, name in ((1, "one thread"), (2, "two threads")):
            times = [seconds(version, threads) for version in versions]
            for version, own in zip(versions, times, strict=True):
                turn[f"{version.name}: {name}, s"] = own
            if len(versions) > 1:
                turn[f"{name}: times faster than {versions[1].name}"] = times[1] / times[0]
        turns.append(turn)
    return _medians(turns)


def measure_cone(snapshot: Path, versions: Sequence[Version], repeats: int) -> Results:
    """A cap of 10° radius, with its files."""
    turns = []
    for _ in range(repeats):
        turn = {}
        for version in versions:
            found = cone_of(snapshot, version, 10.0)
            seconds = found["cone"]["all"] + found["waited"]
            turn[f"{version.name}: ns per crossing"] = 1e9 * seconds / found["crossings"]
        if len(versions) > 1:
            ours, theirs = turn.values()
            turn[f"times faster than {versions[1].name}"] = theirs / ours
        turns.append(turn | {"crossings": found["crossings"]})
    return _medians(turns)


def _medians(turns: list[Results]) -> Results:
    return {name: statistics.median(turn[name] for turn in turns) for name in turns[0]}
