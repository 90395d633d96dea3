"""Time a PKDGRAV3 (3.3) that the user has built, on our input.

Its particles carry all of omega_m. Its units are the box's side, its mass at the critical density,
and G = 1. Its group statistics crash on some boxes, so they are left off.
"""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import onthefly
from benchmarks.forces import force_errors
from benchmarks.launching import Results, time_peer
from benchmarks.peers import checked_power, plan_from, softening_difference, starting_particles
from nbody.box import from_fixed_point
from nbody.cosmology import HUBBLE_CONSTANT
from onthefly.driver.plan import RunPlan, plan_run
from onthefly.parameters.reader import read_parameters

_STEPS = 100
_SOFTENING = 1.11  # in Plummer lengths, for the same least orbital time
_HEADER = np.dtype([("time", ">f8"), ("counts", ">i4", 6)])
_PARTICLE = np.dtype([("mass", ">f4"), ("x", ">f4", 3), ("v", ">f4", 3), ("rest", ">f4", 2)])
_FIXED = {
    "achInFile": "start", "achOutName": "out", "bOverwrite": True, "bDoDensity": False,
    "bComove": True, "bPeriodic": True, "bEwald": True, "bEpsAccStep": True, "dEta": 0.2,
    "bPhysicalSoft": True, "bSoftMaxMul": True, "bParaWrite": False,
}  # fmt: skip
# Its own recommended opening angles: 0.4, then 0.55 from z = 20, and 0.7 from z = 2.
_ACCURACY = """import accuracy
dTheta = accuracy.classic_theta_switch()
nReplicas = accuracy.classic_replicas_switch()
"""


def measure_run(
    command: str, parameters: Path, settings: Sequence[str], ours: onthefly.Run
) -> Results:
    """The run of these parameters, with one snapshot. It finds no halos, which favours it."""
    plan = plan_run(read_parameters(parameters, settings))
    own = {
        "nSteps": _STEPS,
        "dRedTo": plan.parameters.output.redshifts[-1],  # with a list of them, it loses power
        "iOutInterval": _STEPS,
        "bNewKDK": True,
        "bMemUnordered": True,
    }
    with tempfile.TemporaryDirectory() as folder:
        wall = _run(command, Path(folder), plan, own)
        last = np.fromfile(Path(folder, f"out.{_STEPS:05d}"), _PARTICLE, offset=_HEADER.itemsize)
    return {"wall time, s": wall} | checked_power("PKDGRAV3", last["x"].astype(float) + 0.5, ours)


def measure_force(command: str, parameters: Path, snapshot: Path) -> Results:
    """The error of its forces on all particles, after a step too short for any to move."""
    plan = plan_from(parameters, snapshot)
    box = plan.physics.box
    end = plan.parameters.initial.start - 1e-9
    own = {"nSteps": 1, "dRedTo": end, "iOutInterval": 1}
    with tempfile.TemporaryDirectory() as folder:
        _run(command, Path(folder), plan, own | {"bMemAcceleration": True, "bDoAccOutput": True})
        listed = np.loadtxt(Path(folder, "out.00001.acc"), skiprows=1)
    unit = box.size**2 * plan.physics.cosmology.omega_m / box.particle_count
    # Dehnen's first compensating kernel, which ends at twice its softening.
    difference = softening_difference(
        plan, 2 * _SOFTENING, lambda v: 1 + 1.5 * (1 - v**2) + 135 / 16 * (1 - v**2) ** 2
    )
    return force_errors(listed.reshape(3, -1).T / unit + difference, snapshot)


def _run(command: str, folder: Path, plan: RunPlan, own: dict[str, float]) -> float:
    box = plan.physics.box
    cosmology = plan.physics.cosmology
    softening = plan.physics.softening
    start = 1 / (1 + plan.parameters.initial.start)
    particles = starting_particles(plan)
    values = {
        "dOmega0": cosmology.omega_m,
        "dLambda": 1 - cosmology.omega_m,
        "h": cosmology.h,
        "dBoxSize": box.size,
        "dSoft": _SOFTENING * softening.proper / box.size,
        "dSoftMax": softening.comoving_cap / softening.proper,
    }
    lines = (f"{key} = {value!r}\n" for key, value in (_FIXED | values | own).items())
    (folder / "run.par").write_text(_ACCURACY + "".join(lines))
    count = len(particles)
    speed = HUBBLE_CONSTANT * box.size / math.sqrt(8 * math.pi / 3)
    rows = np.zeros(count, _PARTICLE)
    rows["mass"], rows["rest"][:, 0] = cosmology.omega_m / count, values["dSoft"]
    rows["x"] = from_fixed_point(particles["position"], 1.0, np.float32) - np.float32(0.5)
    rows["v"] = particles["momentum"] / (start**2 * speed)
    header = np.array((start, [count, 3, 0, count, 0, 0]), _HEADER)
    (folder / "start").write_bytes(header.tobytes() + rows.tobytes())
    return time_peer(f"{command} run.par", folder)
