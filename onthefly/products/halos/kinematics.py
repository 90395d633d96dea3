"""The motions, radii and ranks of any objects' members. Centres are in fixed point."""

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns, places_in_runs, read_only
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import separation
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from onthefly.products.halos.properties import MOST_SKIPPED


def motions(
    state: State, members: Columns, offsets: Array, centres: Array, frames: Array
) -> tuple[Array, Array]:
    """Each object's angular momentum per unit mass (proper Mpc/h km/s) and rms speed, float32."""

    def work(first: int, stop: int) -> tuple[Array, Array]:
        position, velocity = members["position"], members["velocity"]
        part = slice(first, stop)
        return sum_motions(
            position, velocity, offsets[first : stop + 1], centres[part], frames[part]
        )

    momenta, squares = map(
        np.concatenate, zip(*state.threads.over_batches(work, offsets), strict=True)
    )
    unit = state.scale_factor * state.box.size / FIXED_POINT_RANGE
    return (momenta * unit).astype(np.float32), np.sqrt(squares).astype(np.float32)


def sum_motions(
    position: Array, velocity: Array, offsets: Array, centres: Array, frames: Array
) -> tuple[Array, Array]:
    """Each object's means of x × v and of v², with lengths in fixed-point units."""
    return _sum_motions(*map(read_only, (position, velocity, offsets, centres, frames)))


def ranked_rows(weights: Array, ids: Array, offsets: Array) -> Array:
    """Each object's int32 rows from the greatest weight down. Ties go to the lower ID."""
    bits = (weights.astype(np.float32) + np.float32(0)).view(np.int32)
    return _sort_members(bits, offsets, read_only(ids))


def sorted_radii(position: Array, offsets: Array, centres: Array) -> Array:
    """The members' distances in fixed-point units, ascending within each object, float32."""
    words = np.sort(_member_words(*map(read_only, (position, offsets, centres))))
    return words.astype(np.uint32).view(np.float32)


def measure_vmax(state: State, position: Array, offsets: Array, centres: Array) -> Array:
    """In km/s, beyond the innermost tenth or 100 members, as for halos."""

    def work(first: int, stop: int) -> Array:
        edges = offsets[first : stop + 1] - offsets[first]
        radii = sorted_radii(position[offsets[first] : offsets[stop]], edges, centres[first:stop])
        counts = np.diff(edges)
        inside = places_in_runs(np.repeat(np.arange(len(counts)), counts))
        counted = (inside >= np.repeat(np.minimum(counts // 10, MOST_SKIPPED), counts)) & (
            radii > 0
        )
        found: Array = np.maximum.reduceat(inside / np.where(counted, radii, np.inf), edges[:-1])
        return found

    peaks = np.concatenate(state.threads.over_batches(work, offsets))
    gravity = state.box.gravity_per_particle / state.scale_factor
    speeds: Array = np.sqrt(gravity * peaks * FIXED_POINT_RANGE / state.box.size)
    return speeds.astype(np.float32)


@inlined
def distance_between(point: Array, centre: Array) -> float:
    """Between two fixed-point positions."""
    x, y = np.float64(separation(point[0], centre[0])), np.float64(separation(point[1], centre[1]))
    z = np.float64(separation(point[2], centre[2]))
    return float(np.sqrt(x * x + y * y + z * z))


@kernel
def _member_words(position: Array, offsets: Array, centres: Array) -> Array:
    """They sort by owner, and then by radius."""
    words = np.empty(offsets[-1], np.int64)
    for owner in range(len(centres)):
        for row in range(offsets[owner], offsets[owner + 1]):
            radius = distance_between(position[row], centres[owner])
            words[row] = owner << 32 | np.int64(np.float32(radius).view(np.uint32))
    return words


@kernel
def _sum_motions(
    position: Array, velocity: Array, offsets: Array, centres: Array, frames: Array
) -> tuple[Array, Array]:
    momenta = np.zeros((len(centres), 3))
    squares = np.zeros(len(centres))
    for owner in range(len(centres)):
        a, b, c = centres[owner, 0], centres[owner, 1], centres[owner, 2]
        frame = frames[owner, 0], frames[owner, 1], frames[owner, 2]
        about_x = about_y = about_z = square = 0.0
        for row in range(np.uint64(offsets[owner]), np.uint64(offsets[owner + 1])):
            x = np.float64(separation(position[row, 0], a))
            y = np.float64(separation(position[row, 1], b))
            z = np.float64(separation(position[row, 2], c))
            u = np.float64(velocity[row, 0] - frame[0])
            v = np.float64(velocity[row, 1] - frame[1])
            w = np.float64(velocity[row, 2] - frame[2])
            about_x += y * w - z * v
            about_y += z * u - x * w
            about_z += x * v - y * u
            square += u * u + v * v + w * w
        count = max(1, offsets[owner + 1] - offsets[owner])
        momenta[owner, 0], momenta[owner, 1] = about_x / count, about_y / count
        momenta[owner, 2], squares[owner] = about_z / count, square / count
    return momenta, squares


@kernel
def _sort_members(bits: Array, offsets: Array, ids: Array) -> Array:
    words, scratch = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64)
    workspace = np.empty(SORT_WORKSPACE, np.int64)
    ranked = np.empty(len(ids), np.int32)
    for row in range(len(ids)):
        ordered = bits[row] ^ 0x7FFFFFFF if bits[row] < 0 else bits[row]  # as the floats are
        words[row] = (0x7FFFFFFF - ordered) << 31 | row
    for run in range(len(offsets) - 1):
        first = offsets[run]
        stop = offsets[run + 1]
        sort_words(words[first:stop], scratch, workspace)
        for slot in range(first, stop):
            row = words[slot] & 0x7FFFFFFF
            place = slot
            while (
                place > first
                and words[place - 1] >> 31 == words[slot] >> 31
                and ids[ranked[place - 1]] > ids[row]
            ):
                ranked[place] = ranked[place - 1]
                place = place - 1
            ranked[place] = row
    return ranked
