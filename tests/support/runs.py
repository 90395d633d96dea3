"""Start the product as users do, and read back what it wrote."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import tomli_w
from astropy.io import fits

import onthefly

ROOT = Path(__file__).resolve().parents[2]


def command(arguments, ranks):
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [] if ranks is None else [mpirun, "-n", str(ranks)]
    return [*launcher, sys.executable, *map(str, arguments)]


def start(arguments, ranks=None, threads=1, cwd=ROOT, **variables):
    """Python with these arguments, under mpirun unless `ranks` is None."""
    environment = {**os.environ, "NUMBA_NUM_THREADS": str(threads), "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(
        command(arguments, ranks),
        cwd=cwd,
        env=environment | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, status=0):
    """Wait for a job. One that hangs is ended, and fails the test."""
    try:
        out, errors = process.communicate(timeout=900)
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGKILL)
        raise
    assert status is None or process.returncode == status, out + errors
    return subprocess.CompletedProcess(process.args, process.returncode, out, errors)


def launch(arguments, status=0, **options):
    return finish(start(arguments, **options), status)


def write_toml(path, tables):
    path.write_text(tomli_w.dumps(tables))
    return path


def quiet(directory, tables=None, **output):
    """Parameters that write to `directory` and print nothing; a report must be asked for."""
    tables = tables or {}
    output = {**tables.get("output", {}), "directory": str(directory), "progress": "none", **output}
    return {"report": {"enabled": False}, **tables, "output": output}


def analyze(directory, snapshots, hooks=(), **tables):
    return onthefly.analyze_snapshots(quiet(directory, tables), snapshots, hooks)


def all_arrays(directory):
    """Every array of every product, by file and name."""
    arrays = {}
    for path in sorted(Path(directory).rglob("*.hdf5")):
        name = path.relative_to(directory).as_posix()
        if name.startswith("checkpoints"):
            continue
        with h5py.File(path) as file:
            keys = []
            file.visit(keys.append)
            datasets = [key for key in keys if isinstance(file[key], h5py.Dataset)]
            arrays |= {f"{name}:{key}": file[key][...] for key in datasets}
    for path in sorted(Path(directory).rglob("*.fits")):
        arrays[path.relative_to(directory).as_posix()] = np.array(fits.getdata(path)["COUNT"])
    return arrays


def assert_same_bits(arrays, expected):
    assert arrays.keys() == expected.keys()
    different = [
        name
        for name, values in arrays.items()
        if (values.dtype, values.shape) != (expected[name].dtype, expected[name].shape)
        or values.tobytes() != expected[name].tobytes()
    ]
    assert not different
