"""Time a GADGET-4 that the user has built, on our input.

It must have PERIODIC, SELFGRAVITY, PMGRID, NTYPES=2, NSOFTCLASSES=1, IDS_64BIT, FOF, SUBFIND,
MERGERTREE and OUTPUT_ACCELERATION. It has no smooth matter, so its particles carry all of omega_m.
"""

import csv
import tempfile
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

import onthefly
from benchmarks.forces import force_errors
from benchmarks.launching import Results, time_peer
from benchmarks.peers import checked_power, plan_from, softening_difference, starting_particles
from nbody.box import from_fixed_point
from nbody.kernels.arrays import Array
from nbody.snapshot.gadget_hdf5 import UNITS
from onthefly.driver.plan import RunPlan, plan_run
from onthefly.parameters.reader import read_parameters

_GRAVITY = 43.0091  # its constant in these units
_FIXED = {
    "InitCondFile": "start", "OutputDir": "output", "SnapshotFileBase": "snapshot",
    "OutputListFilename": "times", "OutputListOn": 1, "ICFormat": 3, "SnapFormat": 3,
    "TimeLimitCPU": 1e6, "CpuTimeBetRestartFile": 1e6, "MaxMemSize": 1800,
    "ComovingIntegrationOn": 1, "OmegaBaryon": 0, "Hubble": 100, "GravityConstantInternal": 0,
    "TimeBetSnapshot": 0, "TimeOfFirstSnapshot": 0, "TimeBetStatistics": 1,
    "NumFilesPerSnapshot": 1, "MaxFilesWithConcurrentIO": 1,
    "ErrTolIntAccuracy": 0.025, "MinSizeTimestep": 0, "CourantFac": 0.3,
    "TypeOfOpeningCriterion": 1, "ErrTolTheta": 0.75, "ErrTolThetaMax": 1, "ErrTolForceAcc": 0.005,
    "TopNodeFactor": 3, "ActivePartFracForNewDomainDecomp": 0.01,
    "SofteningClassOfPartType0": 0, "SofteningClassOfPartType1": 0,
    "DesNumNgb": 64, "MaxNumNgbDeviation": 1, "DesLinkNgb": 20,
    "ArtBulkViscConst": 1, "MinEgySpec": 0, "InitGasTemp": 0,
}  # fmt: skip


def measure_run(
    command: str, parameters: Path, settings: Sequence[str], ours: onthefly.Run
) -> Results:
    """The run of these parameters, with FoF, SUBFIND and tree links at its epochs."""
    plan = plan_run(read_parameters(parameters, settings))
    with tempfile.TemporaryDirectory() as folder:
        wall = _run(command, Path(folder), plan, plan.parameters.output.redshifts)
        last = _steps(Path(folder))[-1]
        with h5py.File(max(Path(folder).glob("output/snapshot_[0-9]*"))) as file:
            points = file["PartType1/Coordinates"][...].astype(float) / plan.physics.box.size
    finding = last["CPU_FOF1"] + last["CPU_SUBFIND1"]
    return {"wall time, s": wall, "FoF and SUBFIND, s": finding} | checked_power(
        "GADGET-4", points, ours
    )


def measure_force(command: str, parameters: Path, snapshot: Path) -> Results:
    """Its tree and mesh forces on all particles, in a step too short for any to move."""
    plan = plan_from(parameters, snapshot)
    redshift = plan.parameters.initial.start - 1e-7
    with tempfile.TemporaryDirectory() as folder:
        _run(command, Path(folder), plan, [redshift])
        # Its first force is found twice, and its last step has the halos' trees too.
        first, second = _steps(Path(folder))[:2]
        with h5py.File(min(Path(folder).glob("output/snapshot_*"))) as file:
            order = np.argsort(file["PartType1/ParticleIDs"])
            unit = _GRAVITY * file["Header"].attrs["MassTable"][1] * (1 + redshift) ** 2
            forces = file["PartType1/Acceleration"][...][order] / unit
    forces += softening_difference(plan, 2.8, _spline)
    seconds = sum(second[name] - first[name] for name in ("CPU_TREE1", "CPU_PM_GRAVITY1"))
    return {"s": seconds} | force_errors(forces, snapshot)


def _spline(v: Array) -> Array:
    """The mass within r of Monaghan and Lattanzio's kernel, over v³; v is r over its radius."""
    inner = 32 / 3 - 38.4 * v**2 + 32 * v**3
    outer = 64 / 3 - 48 * v + 38.4 * v**2 - 32 / 3 * v**3 - 1 / (15 * v**3)
    law: Array = np.where(v < 0.5, inner, outer)
    return law


def _run(command: str, folder: Path, plan: RunPlan, redshifts: Sequence[float]) -> float:
    physics = plan.physics
    start = 1 / (1 + plan.parameters.initial.start)
    times = [1 / (1 + redshift) for redshift in redshifts]
    values = {
        "TimeBegin": start,
        "TimeMax": times[-1],
        "MaxSizeTimestep": min(0.03, 0.6 * np.log(times[-1] / start)),  # it needs two steps
        "Omega0": physics.cosmology.omega_m,
        "OmegaLambda": 1 - physics.cosmology.omega_m,
        "HubbleParam": physics.cosmology.h,
        "BoxSize": physics.box.size,
        "SofteningComovingClass0": physics.softening.comoving_cap,
        "SofteningMaxPhysClass0": physics.softening.proper,
    }
    lines = (f"{key} {value}\n" for key, value in (_FIXED | UNITS | values).items())
    (folder / "parameters").write_text("".join(lines))
    (folder / "times").write_text("".join(f"{a}\n" for a in times))
    _write_start(folder / "start.hdf5", plan, start)
    return time_peer(f"{command} parameters", folder)


def _write_start(path: Path, plan: RunPlan, start: float) -> None:
    particles = starting_particles(plan)
    box = plan.physics.box
    counts = np.array([0, box.particle_count], np.uint32)
    cosmology = plan.physics.cosmology
    mass = box.particle_mass * cosmology.omega_m / cosmology.omega_particles / 1e10
    with h5py.File(path, "w") as file:
        header = file.create_group("Header").attrs
        header.update(NumPart_ThisFile=counts, NumPart_Total=counts, MassTable=[0, mass])
        header.update(BoxSize=box.size, Time=start, Redshift=1 / start - 1, NumFilesPerSnapshot=1)
        file["PartType1/Coordinates"] = from_fixed_point(
            particles["position"], box.size, np.float32
        )
        file["PartType1/Velocities"] = particles["momentum"] / np.float32(start**1.5)
        file["PartType1/ParticleIDs"] = np.arange(1, box.particle_count + 1, dtype=np.uint64)


def _steps(folder: Path) -> list[dict[str, float]]:
    """Its own times so far, after each step."""
    with (folder / "output/cpu.csv").open() as file:
        rows = csv.DictReader(file, skipinitialspace=True)
        return [{key: float(value) for key, value in row.items() if key and value} for row in rows]
