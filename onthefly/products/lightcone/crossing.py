"""The cone during one drift, and where and when the subsample's particles meet it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nbody.backends.cpu.kick_drift import displacement
from nbody.box import FIXED_POINT_RANGE
from nbody.hooks import Drift
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.compilation import kernel
from nbody.kernels.random import hash_bound
from nbody.queries import DriftQueries
from onthefly.products.lightcone.kernels.sky import (
    QUEUE_ROWS,
    Bins,
    Cone,
    Quintic,
    is_passed,
    polynomial,
    progress_at,
    sight,
)
from onthefly.products.lightcone.schema import LightConeParameters

_KNOTS = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_FEWEST_LEFT_IN_PLACE = 2**16
_QUEUE = 200  # crossings that are worked out together
_IMAGES_PER_TASK = 2**20  # of particles: it bounds the rows that wait to be spooled


class _Motion(NamedTuple):
    scale_factors: Quintic  # by the share of the cone's way
    elapsed: float  # ∫dt/a over all of it, which is also light's measure
    gravity: float  # G·m
    unit: float  # Mpc/h per fixed-point unit


def cuts_of_sky(settings: LightConeParameters) -> dict[str, Any]:
    """The fields of a `Cone` that say which directions it sees."""
    angle = math.radians(settings.half_angle)
    left, right = settings.ra_range
    return {
        "direction": tuple(map(float, settings.direction)),
        "cap": (math.sin(angle), math.cos(angle)) if settings.half_angle < 180 else (0.0, 0.0),
        "ra": (left % 360 / 90, ((right - left) % 360 or 360) / 90),
        "dec": tuple(math.sin(math.radians(d)) * (1 + (abs(d) == 90)) for d in settings.dec_range),
    }


def sampled_columns(drift: Drift, rows: Array) -> Columns:
    """On the host, the stepper's columns at some rows, and `kicked`.

    That is the ∫dt/a, from the drift's start, to which the mesh force and the pair force are in
    their momenta.
    """
    queries = DriftQueries(drift)
    columns = {n: queries.backend.take(queries.particles[n], rows) for n in queries.particles.names}
    kicked = drift.cosmology.kick_factor(drift.start, queries.midpoints)
    return columns | {"kicked": kicked[np.outer(columns.pop("rung"), [0, 1])]}


class Sweep:
    """One observer's cone from a drift's start to its end."""

    def __init__(self, drift: Drift, settings: LightConeParameters, fraction: float) -> None:
        cosmology = drift.cosmology
        unit = drift.box.size / FIXED_POINT_RANGE
        times = drift.start + (drift.end - drift.start) * _KNOTS
        light = cosmology.kick_factor(drift.start, times)
        moved = cosmology.drift_factor(drift.start, times)
        fractions, scale_factors = (
            tuple(np.linalg.solve(np.vander(light / light[-1], increasing=True), values).tolist())
            for values in (moved / moved[-1], times)
        )
        earliest, latest = 1 / (1 + settings.max_redshift), 1 / (1 + settings.min_redshift)
        outer, inner, farthest, nearest = (
            float(cosmology.comoving_distance(a=a)) / unit
            for a in (drift.start, drift.end, earliest, latest)
        )
        self.cone = Cone(
            drift.fixed_point_factor,
            outer,
            inner,
            fractions,
            farthest if drift.start < earliest else math.inf,
            nearest if drift.end > latest else 0.0,
            nside=settings.nside,
            sampled_below=hash_bound(fraction),
            bins=Bins.of_one_map(settings.nside),
            **cuts_of_sky(settings),
        )
        self._motion = _Motion(
            scale_factors, float(light[-1]), drift.box.gravity_per_particle, unit
        )
        self._threads = drift.threads

    def crossings(self, particles: Columns, shifts: Array) -> Iterator[Columns]:
        """Batches of the files' rows, given those of `sampled_columns`.

        Slabs ascend in x, so going by x and ID makes the ranks' rows one list on any rank count.
        """
        threads = self._threads
        ids = particles["id"]
        columns = shifts.T.copy()
        x, order = threaded.sorted_with_order(threads, particles["position"][:, 0].astype(np.int64))
        is_tied = np.zeros(len(x), bool)
        is_tied[1:] = x[1:] == x[:-1]
        is_tied[:-1] |= is_tied[1:]
        order[is_tied] = order[is_tied][np.lexsort((ids[order[is_tied]], x[is_tied]))]
        size = max(1, min(_IMAGES_PER_TASK // len(shifts), -(-len(order) // threads.count)))

        def work(first: int) -> Columns:
            own = take_rows(particles, order[first : first + size])
            forces = own["mesh_force"], own["pair_force"], own["kicked"]
            rows, values = _follow(
                self.cone, self._motion, own["position"], own["momentum"], forces, columns
            )
            if len(rows) < _FEWEST_LEFT_IN_PLACE:  # or each would keep a huge page
                values = values[0].copy(), values[1].copy(), values[2].copy()
            return {
                "pos": values[0],
                "vel": values[1],
                "pid": own["id"][rows],
                "redshift": values[2],
            }

        for first in range(0, len(order), size * threads.count):
            yield from threads.map(
                work, range(first, min(len(order), first + size * threads.count), size)
            )


@kernel
def _follow(
    cone: Cone,
    motion: _Motion,
    position: Array,
    momentum: Array,
    forces: tuple[Array, Array, Array],
    shifts: Array,
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The row, position, velocity and redshift of each image that is seen, particle by particle."""
    (mesh, pairs, kicked) = forces
    images = shifts.shape[1]
    most = len(position) * images + 1  # only the pages that get written take up memory
    rows, redshifts = np.empty(most, np.int32), np.empty(most, np.float32)
    places, speeds = np.empty((most, 3), np.float32), np.empty((most, 3), np.float32)
    passed = np.empty(images, np.uint8)
    chosen = np.empty(images + 1, np.uint32)
    count = 0
    room = _QUEUE + images
    queue = np.empty((QUEUE_ROWS, room))
    owners = np.empty(room, np.uint32)
    queued = 0
    for row in range(len(position)):
        x, y, z = float(position[row, 0]), float(position[row, 1]), float(position[row, 2])
        move = (
            float(displacement(momentum[row, 0], cone.factor)),
            float(displacement(momentum[row, 1], cone.factor)),
            float(displacement(momentum[row, 2], cone.factor)),
        )
        for n in range(images):
            start = x + shifts[0, n], y + shifts[1, n], z + shifts[2, n]
            passed[n] = is_passed(cone, start, move)
        met = 0
        for n in range(images):
            chosen[np.uint64(met)] = n
            met += passed[n]
        for image in chosen[:met]:
            end = np.uint64(queued)
            queued = queued + 1
            queue[0, end], queue[1, end] = x + shifts[0, image], y + shifts[1, image]
            queue[2, end] = z + shifts[2, image]
            owners[end] = row
            queue[3, end], queue[4, end], queue[5, end] = move
        if queued < _QUEUE and row + 1 < len(position):
            continue
        sight(cone, queue, queued)
        distance, inverse, time = queue[3], queue[6], queue[7]
        for n in range(queued):
            share = progress_at(cone, distance[n])
            inverse[n] = 1 / polynomial(motion.scale_factors, share)
            time[n] = share * motion.elapsed
        for n in range(queued):
            own = owners[n]
            place = np.uint64(count)
            by_mesh, by_pairs = time[n] - kicked[own, 0], time[n] - kicked[own, 1]
            for axis in range(3):
                impulse = mesh[own, axis] * by_mesh + pairs[own, axis] * by_pairs
                places[place, axis] = queue[axis, n] * motion.unit
                speeds[place, axis] = (momentum[own, axis] + motion.gravity * impulse) * inverse[n]
            rows[place], redshifts[place] = own, inverse[n] - 1
            count += queue[5, n] > 0
        queued = 0
    return rows[:count], (places[:count], speeds[:count], redshifts[:count])
