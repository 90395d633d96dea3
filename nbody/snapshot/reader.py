"""Read a snapshot's particles, an equal share on each rank."""

from typing import Any

import numpy as np

from nbody.arrays import Array, Columns, even_edges, offsets_of, take_rows
from nbody.box import to_fixed_point
from nbody.cosmology import SPEED_OF_LIGHT
from nbody.errors import InputError
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route
from nbody.particles import Particles
from nbody.snapshot.header import SnapshotHeader, opened

_ROWS_PER_READ = 2**18


def read_particles(communicator: Communicator, header: SnapshotHeader) -> Particles:
    """This rank's share of the rows, wherever in the box they lie. Collective."""
    first, stop = even_edges(header.box.particle_count, communicator.size)[communicator.rank :][:2]
    columns = {
        "position": np.empty((stop - first, 3), np.uint32),
        "momentum": np.empty((stop - first, 3), np.float32),
        "id": np.empty(stop - first, np.uint64),
    }
    starts = offsets_of(np.array(header.counts))
    with communicator.agreeing_on_input():
        for path, start, end in zip(header.files, starts[:-1], starts[1:], strict=True):
            for low in range(max(first, start), min(stop, end), _ROWS_PER_READ):
                high = min(low + _ROWS_PER_READ, stop, end)
                with opened(path) as file:
                    out = take_rows(columns, slice(low - first, high - first))
                    _read_rows(file["PartType1"], slice(low - start, high - start), header, out)
    ids = np.sort(Route.by_key(communicator, columns["id"]).send(columns["id"]))
    with communicator.agreeing_on_input():
        repeated = ids[1:][ids[1:] == ids[:-1]]
        if len(repeated):
            raise InputError(f"{header.files[0]}: duplicate particle IDs, such as {repeated[0]}")
    return Particles(columns)


def _read_rows(group: Any, rows: slice, header: SnapshotHeader, out: Columns) -> None:
    positions, velocities = (_finite(group, name, rows) for name in ("Coordinates", "Velocities"))
    size = header.box.size / header.length_unit
    if positions.min() < -size or positions.max() > 2 * size:
        raise InputError(
            f"Coordinates run from {positions.min():g} to {positions.max():g}, far outside a "
            f"BoxSize of {size:g}; are their units the same?"
        )
    out["position"][:] = to_fixed_point(positions, size)
    scale_factor = 1 / (1 + header.redshift)
    velocities *= header.velocity_unit * np.sqrt(scale_factor)
    if np.abs(velocities).max() >= SPEED_OF_LIGHT:
        raise InputError("Velocities reach the speed of light; are their units right?")
    out["momentum"][:] = velocities * scale_factor
    ids = group["ParticleIDs"][rows]
    if ids.min() < 0:
        raise InputError(f"ParticleIDs has a negative value, {ids.min()}")
    out["id"][:] = ids
    if "Masses" in group and not np.allclose(group["Masses"][rows], group["Masses"][0], 1e-6, 0):
        raise InputError("the particles' Masses differ; they must all be equal")


def _finite(group: Any, name: str, rows: slice) -> Array:
    values: Array = group[name][rows].astype(np.float64)
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        raise InputError(f"{name} is not finite (NaN or infinite) in row {rows.start + bad[0]}")
    return values
