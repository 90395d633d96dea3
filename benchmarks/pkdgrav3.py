"""Time a PKDGRAV3 (3.3) that the user has built, on our input.

Its units are the box's side, its mass at the critical density, and G = 1. Its particles carry only
the matter that clusters, as ours do. Its group statistics crash on some boxes, so they are off.
"""

import math
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.agreement import agreement
from benchmarks.forces import force_errors
from benchmarks.launching import Results, time_peer
from benchmarks.peers import plan_from, softening_difference, starting_particles
from nbody.box import from_fixed_point
from nbody.cosmology import HUBBLE_CONSTANT
from nbody.kernels.arrays import Array
from onthefly.driver.plan import RunPlan

_STEPS = 45  # in ΛCDM they land within 0.2% in time of z = 1 and 0.5
_SOFTENING = 1.11  # in Plummer lengths, for the same least orbital time
_HEADER = np.dtype([("time", ">f8"), ("counts", ">i4", 6)])
_PARTICLE = np.dtype([("mass", ">f4"), ("x", ">f4", 3), ("v", ">f4", 3), ("rest", ">f4", 2)])
_FIXED = {
    "achInFile": "start", "achOutName": "out", "bOverwrite": True, "bDoDensity": False,
    "bComove": True, "bPeriodic": True, "bEwald": True, "bEpsAccStep": True, "dEwCut": 1.8,
    "bPhysicalSoft": True, "bSoftMaxMul": True, "bParaWrite": False,
}  # fmt: skip
# As loose as leaves its power and its cores as they are, which is looser than it recommends.
_ACCURACY = """dTheta = lambda a, **_: 0.55 if a < 1 / 21 else 0.7 if a < 1 / 3 else 0.8
dEta = lambda a, **_: 0.2 if a < 1 / 8 else {eta}
nReplicas = 1
"""


def measure_run(command: str, plan: RunPlan, eta: float, right: Mapping[float, Array]) -> Results:
    """Its time with this η, and its `agreement` with the `right` positions at some redshifts.

    It finds no halos, which favours it.
    """
    own = {
        "nSteps": _STEPS,
        "dRedTo": min(right),  # with a list of them, it loses power
        "iOutInterval": 1,
        "bNewKDK": True,
        "bMemUnordered": True,
    }
    with tempfile.TemporaryDirectory() as folder:
        wall = _run(command, Path(folder), plan, own, eta)
        paths = list(Path(folder).glob("out.[0-9][0-9][0-9][0-9][0-9]"))
        times = np.array([np.fromfile(path, _HEADER, 1)["time"][0] for path in paths])
        nearest = {z: paths[np.abs(times - 1 / (1 + z)).argmin()] for z in right}
        found = {
            z: np.fromfile(path, _PARTICLE, offset=_HEADER.itemsize)["x"].astype(float) + 0.5
            for z, path in nearest.items()
        }
    return {"wall time, s": wall} | agreement(plan, found, right)


def measure_force(command: str, parameters: Path, snapshot: Path) -> Results:
    """The error of its forces on all particles, after a step too short for any to move."""
    plan = plan_from(parameters, snapshot)
    box = plan.physics.box
    end = plan.parameters.initial.start - 1e-9
    own = {"nSteps": 1, "dRedTo": end, "iOutInterval": 1}
    with tempfile.TemporaryDirectory() as folder:
        _run(command, Path(folder), plan, own | {"bMemAcceleration": True, "bDoAccOutput": True})
        listed = np.loadtxt(Path(folder, "out.00001.acc"), skiprows=1)
    unit = box.size**2 * plan.physics.cosmology.omega_particles / box.particle_count
    # Dehnen's first compensating kernel, which ends at twice its softening.
    difference = softening_difference(
        plan, 2 * _SOFTENING, lambda v: 1 + 1.5 * (1 - v**2) + 135 / 16 * (1 - v**2) ** 2
    )
    return force_errors(listed.reshape(3, -1).T / unit + difference, snapshot)


def _run(
    command: str, folder: Path, plan: RunPlan, own: dict[str, float], eta: float = 0.2
) -> float:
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
    (folder / "run.par").write_text(_ACCURACY.format(eta=eta) + "".join(lines))
    count = len(particles)
    speed = HUBBLE_CONSTANT * box.size / math.sqrt(8 * math.pi / 3)
    rows = np.zeros(count, _PARTICLE)
    rows["mass"], rows["rest"][:, 0] = cosmology.omega_particles / count, values["dSoft"]
    rows["x"] = from_fixed_point(particles["position"], 1.0, np.float32) - np.float32(0.5)
    rows["v"] = particles["momentum"] / (start**2 * speed)
    header = np.array((start, [count, 3, 0, count, 0, 0]), _HEADER)
    (folder / "start").write_bytes(header.tobytes() + rows.tobytes())
    return time_peer(f"{command} run.par", folder)
