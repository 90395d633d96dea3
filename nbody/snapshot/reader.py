"""Read a snapshot's particles, an equal share on each rank, and make a hook's view of them."""

import numpy as np

from nbody.backends.interface import Backend
from nbody.box import FIXED_POINT_RANGE
from nbody.cosmology import SPEED_OF_LIGHT
from nbody.errors import InputError
from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns, even_edges, offsets_of, read_only, take_rows
from nbody.kernels.compilation import kernel
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route
from nbody.parallel.slabs import Slabs
from nbody.particles import Particles
from nbody.snapshot.description import Rows, blaming
from nbody.snapshot.header import SnapshotHeader
from nbody.stepper import Physics

_ROWS_PER_READ = 2**18
_DENSE_IDS = 8  # values for each ID: a mark for each then takes no more room than a sort


def read_particles(communicator: Communicator, header: SnapshotHeader) -> Particles:
    """This rank's share of the rows, wherever in the box they lie. Collective."""
    first, stop = even_edges(header.box.particle_count, communicator.size)[communicator.rank :][:2]
    columns = empty_columns(stop - first)
    starts = offsets_of(np.array(header.counts)).tolist()
    size, mass = header.box.size / header.length_unit, header.box.particle_mass / header.mass_unit
    with communicator.agreeing_on_input():
        for path, start, end in zip(header.files, starts[:-1], starts[1:], strict=True):
            for low in range(max(first, start), min(stop, end), _ROWS_PER_READ):
                high = min(low + _ROWS_PER_READ, stop, end)
                rows = header.read_rows(path, slice(low - start, high - start))
                with blaming(path, "snapshot"):
                    if rows.masses is not None and not np.allclose(rows.masses, mass, 1e-5, 0):
                        raise InputError("the particles' Masses differ; they must all be equal")
                    out = take_rows(columns, slice(low - first, high - first))
                    store_rows(rows, low - start, size, header.velocity_unit, header.redshift, out)
    refuse_equal_ids(communicator, columns["id"], str(header.files[0]), Threads())
    return Particles(columns)


def empty_columns(count: int) -> Columns:
    """Room for this many particles."""
    return {
        "position": np.empty((count, 3), np.uint32),
        "momentum": np.empty((count, 3), np.float32),
        "id": np.empty(count, np.uint64),
    }


def store_rows(
    rows: Rows, first_row: int, size: float, velocity_unit: float, redshift: float, out: Columns
) -> None:
    """Check particles in a box of this `size`, and put them into `empty_columns`."""
    least, most = _extremes(rows.positions, "Coordinates", first_row)
    slowest, fastest = _extremes(rows.velocities, "Velocities", first_row)
    if least < -size or most > 2 * size:
        raise InputError(
            f"Coordinates run from {least:g} to {most:g}, far outside a "
            f"BoxSize of {size:g}; are their units the same?"
        )
    _store_wrapped(_flat(rows.positions), float(size), out["position"].reshape(-1))
    if max(-slowest, fastest) >= SPEED_OF_LIGHT / velocity_unit:
        raise InputError(
            "Velocities reach the speed of light; unless they are km/s, set initial.velocity_unit"
        )
    factors = float(velocity_unit), 1 / (1 + float(redshift))
    _store_scaled(_flat(rows.velocities), *factors, out["momentum"].reshape(-1))
    if rows.ids.min() < 0:
        raise InputError(f"ParticleIDs has a negative value, {rows.ids.min()}")
    out["id"][:] = rows.ids


def _flat(vectors: Array) -> Array:
    """In one of the two forms for which the kernels are compiled."""
    kind = np.float32 if vectors.dtype == np.float32 else np.float64
    return read_only(np.require(vectors, kind, ["C", "A", "E"]).reshape(-1))


@kernel
def _store_wrapped(coordinates: Array, size: float, out: Array) -> None:
    """`to_fixed_point`, in one pass."""
    for index in range(len(out)):
        scaled = coordinates[index] / size
        rounded = (scaled - np.floor(scaled)) * FIXED_POINT_RANGE + 2.0**52
        out[index] = np.float64(rounded).view(np.uint64)


@kernel
def _store_scaled(velocities: Array, unit: float, scale_factor: float, out: Array) -> None:
    for index in range(len(out)):
        out[index] = velocities[index] * unit * scale_factor


def refuse_equal_ids(communicator: Communicator, ids: Array, source: str, threads: Threads) -> None:
    """Check that no two particles, on any ranks, have one ID. Collective."""
    ids = Route.by_key(communicator, ids).send(ids)
    with communicator.agreeing_on_input():
        greatest = int(max(threads.over_rows(lambda part: ids[part].max(initial=0), len(ids))))
        if greatest < _DENSE_IDS * len(ids):
            is_seen = np.zeros(greatest + 1, bool)
            threads.over_rows(lambda part: _mark(ids[part], is_seen), len(ids))
            if np.count_nonzero(is_seen) == len(ids):
                return
        ids = np.sort(ids)
        repeated = ids[1:][ids[1:] == ids[:-1]]
        if len(repeated):
            raise InputError(f"{source}: duplicate particle IDs, such as {repeated[0]}")


@kernel
def _mark(ids: Array, is_seen: Array) -> None:
    for index in range(len(ids)):
        is_seen[ids[index]] = True


def _extremes(vectors: Array, name: str, first_row: int) -> tuple[float, float]:
    """The least and the greatest value, which must be finite."""
    with np.errstate(invalid="ignore"):  # a signalling NaN
        least, most = float(vectors.min()), float(vectors.max())
        if not np.isfinite([least, most]).all():
            row = first_row + np.isfinite(vectors).all(axis=1).argmin()
            raise InputError(f"{name} is not finite (NaN or infinite) in row {row}")
    return least, most


def place_particles(
    communicator: Communicator,
    backend: Backend,
    physics: Physics,
    particles: Particles,
    step: int,
    redshift: float,
) -> State:
    """Move particles from any rank to slabs of equal load, in canonical order. Collective."""
    slabs = Slabs.even(communicator, physics.grids.cells)
    if communicator.size > 1:
        planes = slabs.plane_of(particles["position"][:, 0])
        slabs = slabs.balanced(np.bincount(planes, minlength=slabs.per_side))
        del planes
    particles.move_to(backend.memory)
    slabs.migrate(particles, backend)
    with backend.reusing_memory(len(particles)):
        order = backend.order(particles["position"], particles["id"], slabs.window)
        for name in particles.names:
            backend.reorder(particles[name], order)
    return State(physics.box, physics.cosmology, slabs, particles, backend, step, redshift)
