"""Counts of what the `cuda` backend does, from the real CuPy on the tests' simulated GPU.

They need the extra test-cuda and a C++ compiler, and say nothing of a real GPU's time.
"""

import functools
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks import pace
from benchmarks.launching import Results, environment
from benchmarks.versions import ROOT, WORKING_TREE

_SHOWN = "launches and transforms", "syncs", "MPI requests", "bytes down"


@functools.cache
def counted(*arguments: object) -> Any:
    """What `tests.support.gpu.counts` prints for these arguments."""
    variables = environment(WORKING_TREE) | {"SIMULATOR_ENGINE": "ptx"}
    variables["PYTHONPATH"] += f":{pace.SIMULATOR}"
    command = [sys.executable, "-m", "tests.support.gpu.counts", *map(str, arguments)]
    done = subprocess.run(command, env=variables, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"the simulated GPU failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout)


def crossing_bytes(snapshot: Path) -> float:
    """The bytes that leave the device for a cone's crossing."""
    found = pace.cone_of(snapshot, WORKING_TREE, 1.0, "gravity.backend=cuda")
    return float(found["cone"]["downloaded"] / found["crossings"])


def measure_device(snapshot: Path) -> Results:
    """A rank's steps at three sizes, the kernels' instructions, and the analyses' downloads."""
    results: Results = {}
    for side, ranks in ((64, 1), (512, 1), (2048, 64)):
        found = counted("dry", side, ranks)
        for span in ("sub-step", "step", "step with P(k)"):
            heading = f"{side}³ on {ranks}, {span}"
            results |= {f"{heading}: {name}": found[span].get(name, 0) for name in _SHOWN}
            results[f"{heading}: host ms"] = 1e3 * found[span]["host seconds"]
        start = counted("start", side, ranks)
        results[f"{side}³ on {ranks}, the start: host ms"] = 1e3 * start["host seconds"]
        peak = max(found["step"]["peak bytes"], start["peak bytes"]) / found["particles"]
        results[f"{side}³ on {ranks}: device bytes a particle"] = peak
    for force, parts in counted("instructions").items():
        for part in ("active", "pairs", "sort", "mesh"):
            results[f"32³, {force}: {part}"] = parts[part]
    results |= {f"32³, an epoch: {name}": value for name, value in counted("epoch").items()}
    results |= {f"a cluster: {name}": value for name, value in counted("cluster").items()}
    return results | {"bytes downloaded per crossing": crossing_bytes(snapshot)}
