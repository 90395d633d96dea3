"""The spectrum of cold matter and baryons from CAMB, kept in the user's cache."""

import contextlib
import fcntl
import hashlib
import importlib.metadata
import io
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nbody import neutrinos
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.initial.spectrum import LinearSpectrum

REACHES = (25.0, 60.0, 150.0, 400.0)
"""The greatest wavenumbers of the tables. There are few, so that boxes share them."""

_PROGRAM = Path(__file__).with_name("camb_process.py")
_LEAST_WAVENUMBER = 5.1e-5  # 1/Mpc: below its own least, CAMB returns nonsense
_AMPLITUDE = 2e-9  # the A_s of its answers
_ROWS_PER_DECADE = 600
_PATIENCE = 600  # seconds
_CHECKSUM_BYTES = 32


class Solution(NamedTuple):
    """`spectrum` is that of the pivot, scaled to z = 0 by the background's own growth."""

    spectrum: LinearSpectrum
    sigma8: float  # CAMB's own, at z = 0
    a_s: float


def solve(cosmology: Cosmology, pivot: float, largest_wavenumber: float) -> Solution:
    """At the cosmology's `a_s`, or else its `sigma8`. It ends at one of the `REACHES`."""
    k, today, then = _tables(_request(cosmology, pivot, largest_wavenumber))
    unit = LinearSpectrum(k, today).sigma8
    scale = cosmology.a_s / _AMPLITUDE if cosmology.a_s else (cosmology.sigma8 / unit) ** 2
    spectrum = LinearSpectrum(k, then * (scale / cosmology.growth(z=pivot).first ** 2))
    sigma8 = unit * math.sqrt(scale) if cosmology.a_s else cosmology.sigma8
    return Solution(spectrum, sigma8, scale * _AMPLITUDE)


def cold_and_total(cosmology: Cosmology, redshift: float) -> list[LinearSpectrum]:
    """At that redshift, without and with the neutrinos, in one arbitrary normalisation."""
    request = _request(cosmology, redshift, 0.0)
    tables = (_tables(request | {"matter": matter}) for matter in ("delta_nonu", "delta_tot"))
    return [LinearSpectrum(k, then) for k, _, then in tables]


def halo_model(cosmology: Cosmology, redshift: float, largest_wavenumber: float) -> LinearSpectrum:
    """HMcode-2020's nonlinear spectrum at that redshift."""
    amplitude = solve(cosmology, 0.0, largest_wavenumber).a_s
    request = _request(cosmology, redshift, largest_wavenumber) | {"nonlinear_with": amplitude}
    k, _, then = _tables(request)
    return LinearSpectrum(k, then)


def _request(cosmology: Cosmology, redshift: float, largest_wavenumber: float) -> dict[str, Any]:
    most = next((reach for reach in REACHES if reach >= largest_wavenumber), REACHES[-1])
    least = max(1e-4, _LEAST_WAVENUMBER / cosmology.h)
    names = "h", "omega_b", "omega_smooth", "n_s", "running", "n_eff", "w0", "wa"
    return {name: float(getattr(cosmology, name)) for name in names} | {
        "omega_cold": cosmology.omega_particles - cosmology.omega_b,
        "masses": sorted(cosmology.massive_neutrinos),
        "share_of_massive": neutrinos.SHARE_OF_MASSIVE,
        "temperature": neutrinos.CMB_TEMPERATURE,
        "redshift": float(redshift),
        "range": [least, most],
        "rows": round(_ROWS_PER_DECADE * math.log10(most / least)),
        "nonlinear_with": None,
        "matter": "delta_nonu",
    }


def _tables(request: dict[str, Any]) -> Any:
    try:
        version = importlib.metadata.version("camb")
    except importlib.metadata.PackageNotFoundError:
        raise InputError("CAMB is not installed: pip install camb") from None
    text = json.dumps(request, sort_keys=True)
    digest = hashlib.sha256(f"{version} {text}".encode() + _PROGRAM.read_bytes()).hexdigest()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(home, "onthefly/spectra", f"{digest[:32]}.npz")
    if (tables := _kept(path)) is not None:
        return tables
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # runs that start together wait for the first
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(held.enter_context(path.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
            held.callback(path.with_suffix(".lock").unlink, missing_ok=True)
        return _computed_and_kept(text, path) if (tables := _kept(path)) is None else tables


def _kept(path: Path) -> Any:
    with contextlib.suppress(OSError):
        kept = path.read_bytes()
        # The archive's own checksums are not reached by a read that damage has cut short.
        if hashlib.sha256(kept[:-_CHECKSUM_BYTES]).digest() == kept[-_CHECKSUM_BYTES:]:
            return np.load(io.BytesIO(kept[:-_CHECKSUM_BYTES]))["tables"]
    return None


def _computed_and_kept(text: str, path: Path) -> Any:
    tables = _computed(text)
    archive = io.BytesIO()
    np.savez(archive, tables=tables)
    with contextlib.suppress(OSError):  # with no cache, it costs only time
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(archive.getvalue() + hashlib.sha256(archive.getvalue()).digest())
        os.replace(file.name, path)
    return tables


def _computed(request: str) -> Any:
    # On one thread, so that no bit can depend on the cores.
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    # A batch system signals every process of a job. The run stops in its own time; CAMB must not.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGUSR1})
    try:
        done = subprocess.run(
            [sys.executable, "-P", _PROGRAM],
            input=request,
            env=variables,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"CAMB gave no answer ({type(error).__name__})") from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if done.returncode == -signal.SIGKILL:
        raise InputError("CAMB was killed, perhaps for want of memory")
    answer = done.stdout.rstrip().rpartition("\n")[2]
    if done.returncode or not answer.startswith("{"):
        said = (done.stderr.strip() or done.stdout.strip()).splitlines() or ["it crashed"]
        cause = next((line for line in reversed(said) if "rror" in line), said[-1])
        raise InputError(f"CAMB cannot compute this cosmology ({cause.strip()[:200]})")
    tables = np.array(list(json.loads(answer).values()))
    if not (np.isfinite(tables) & (tables > 0)).all():
        raise InputError("CAMB cannot compute this cosmology (its spectrum is not finite)")
    return tables
