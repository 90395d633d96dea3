"""CompaSO: competitive assignment to spherical overdensities, which makes L1 and L2 halos.

It is section 2.2.2 of Hadzhiyska et al. (2022). A sphere's claim on a particle is the enclosed
density Δ_encl(r) = Δ_L1 R_L1² / r² of their equation 3.

Lengths are in mean particle spacings. A group sees nothing outside itself.
"""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.simd import triple_at
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_int, inlined, kernel, subroutine
from nbody.kernels.neighbours import separation
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from nbody.kernels.threads import Threads
from onthefly.products.halos.thresholds import Level

_BLOCK = 32  # consecutive members are close together, so searches skip them in blocks


class Rules(NamedTuple):
    """Of one level's competition, on every back end."""

    per_cube: float  # the particles that a sphere needs, over its radius cubed
    nucleus_floor: float
    kernel_radius: float
    eligibility: float  # of a sphere's radius: nothing inside may become a nucleus
    unit: float  # spacings per fixed-point unit
    roche: float = 2.0  # how much stronger a claim must be to take a particle from its owner

    @classmethod
    def of(cls, level: Level, eligibility: float, unit: float) -> "Rules":
        """For the thresholds of L1 or of L2."""
        per_cube = 4 * np.pi / 3 * level.enclosed_density
        return cls(per_cube, level.nucleus_floor, level.kernel_radius, eligibility, unit)


class Assignment(NamedTuple):
    """The outcome. Spheres are numbered from their group's first row, in order of discovery."""

    owner: Array  # for each particle, its sphere or -1
    nucleus: Array  # for each sphere, the row of its nucleus
    radius: Array  # for each sphere


class _Group(NamedTuple):
    position: Array
    density: Array
    unit: float
    block_radii: Array
    near: Array  # the rows that the last search found
    squares: Array  # their squared distances
    eligible: Array
    weakness: Array  # the inverse of the owner's claim


def compaso_assign(
    position: Array, density: Array, offsets: Array, rules: Rules, threads: Threads
) -> Assignment:
    """Share out the particles of each group."""
    count = len(position)
    owner = np.full(count, -1, np.int32)
    spheres = Assignment(owner, np.zeros(count, np.int32), np.zeros(count, np.float32))
    threads.over_runs(
        lambda first, stop: _compete_in_groups(
            position, density, offsets[first : stop + 1], rules, spheres
        ),
        offsets,
    )
    return spheres


@kernel
def _compete_in_groups(
    position: Array, density: Array, offsets: Array, rules: Rules, spheres: Assignment
) -> None:
    most = 1
    for index in range(len(offsets) - 1):
        most = max(most, offsets[index + 1] - offsets[index] + 1)
    radii = np.empty(most // _BLOCK + 1)
    squares = np.empty(most)
    weakness = np.empty(most)
    near, queue = np.empty(most, np.int64), np.empty(most, np.int64)
    eligible, workspace = np.empty(most, np.bool_), np.empty(SORT_WORKSPACE, np.int64)
    for index in range(len(offsets) - 1):
        first = offsets[index]
        stop = offsets[index + 1]
        group = _Group(
            position[first:stop],
            density[first:stop],
            rules.unit,
            radii,
            near,
            squares,
            eligible,
            weakness,
        )
        _compete_in_group(group, rules, first, spheres, queue, workspace)


@inlined
def _compete_in_group(
    group: _Group, rules: Rules, first: int, spheres: Assignment, queue: Array, workspace: Array
) -> None:
    candidate = _prepare(group)
    sphere = first
    queued = -1
    head = 0
    while candidate >= 0:
        passed_over = -1.0
        found = _search(group, candidate, rules.kernel_radius)
        if _is_peak(group, candidate, found):
            passed_over = _claim(group, candidate, rules, found, sphere, spheres.owner[first:])
            spheres.nucleus[sphere] = first + candidate
            spheres.radius[sphere] = passed_over**0.5
            sphere += 1
        if queued < 0:  # only now, when the first sphere has ruled out most
            queued = _queue_by_density(group, rules.nucleus_floor, queue, workspace)
        while head < queued and not group.eligible[queue[head]]:
            head += 1
        # Straight after a new sphere, Abacus passes over all of it, the eligible rim included.
        last = candidate
        candidate = -1
        for place in range(head, queued):
            if group.eligible[queue[place]] and _square(group, queue[place], last) > passed_over:
                candidate = queue[place]
                break


@inlined
def _square(group: _Group, row: int, centre: int) -> float:
    a, b = np.uint64(row), np.uint64(centre)
    x = float(separation(group.position[a, 0], group.position[b, 0]))
    y = float(separation(group.position[a, 1], group.position[b, 1]))
    z = float(separation(group.position[a, 2], group.position[b, 2]))
    return (x * x + y * y + z * z) * (group.unit * group.unit)


@inlined
def write_squares(position: Array, centre: tuple[int, int, int], scale: float, out: Array) -> None:
    """Write the squared distances from a centre, times `scale`. The loop becomes vectors."""
    for row in range(len(position)):
        a, b, c = triple_at(position, row)
        x, y = np.float64(separation(a, centre[0])), np.float64(separation(b, centre[1]))
        z = np.float64(separation(c, centre[2]))
        out[row] = (x * x + y * y + z * z) * scale


@inlined
def _prepare(group: _Group) -> int:
    """Reset the group's scratch arrays and bound its blocks. Returns its densest row."""
    count = len(group.density)
    for row in range(count):
        group.eligible[row] = True
        group.weakness[row] = np.inf
    for start in range(0, count, _BLOCK):
        block = group.position[start : start + _BLOCK]
        write_squares(block, triple_at(block, 0), group.unit * group.unit, group.squares)
        bits = 0  # reals that are not negative are in the order of their bits
        for row in range(len(block)):
            bits = max(bits, as_int(np.float64(group.squares[row]).view(np.int64)))
        group.block_radii[start // _BLOCK] = np.sqrt(np.int64(bits).view(np.float64)) * (1 + 1e-9)
    densest, most = 0, group.density[0]
    for row in range(count):
        if group.density[row] > most:
            densest, most = row, group.density[row]
    return densest


@subroutine
def _search(group: _Group, centre: int, radius: float) -> int:
    """List the particles within `radius` in `near` and `squares`. Returns their number."""
    found = 0
    for start in range(0, len(group.density), _BLOCK):
        if _square(group, start, centre) <= (radius + group.block_radii[start // _BLOCK]) ** 2:
            block, squares = group.position[start : start + _BLOCK], group.squares[found:]
            write_squares(
                block, triple_at(group.position, centre), group.unit * group.unit, squares
            )
            for row in range(len(block)):
                square = group.squares[np.uint64(found)] = squares[row]
                group.near[np.uint64(found)] = start + row
                found += square <= radius * radius
    return found


@inlined
def _is_peak(group: _Group, candidate: int, found: int) -> bool:
    """Whether no neighbour is denser. Those that are not denser stop being eligible either way."""
    is_peak = True
    for index in range(found):
        row = np.uint64(group.near[index])
        is_denser = group.density[row] > group.density[candidate]
        is_peak &= not is_denser
        group.eligible[row] &= is_denser
    return is_peak


@inlined
def _sphere_edge(group: _Group, nucleus: int, rules: Rules, found: int) -> tuple[float, int, int]:
    """A sphere's squared radius and count, and the length of a search that covers it.

    The edge is the first particle, no nearer than half the kernel radius, at which the enclosed
    density is below the threshold. With M particles known to be inside, so are all within the
    radius that M + 1 would fill; repeating that finds the edge with no sort.
    """
    per_cube = rules.per_cube
    reach = rules.kernel_radius
    inside = 0
    while True:
        limit = max((rules.kernel_radius / 2) ** 2, ((inside + 1) / per_cube) ** (2 / 3))
        counted = 0
        for index in range(found):
            counted += group.squares[index] <= limit
        if counted == found and found < len(group.density):
            reach = 1.5 * max(reach, np.sqrt(limit))
            found = _search(group, nucleus, reach)
        elif counted == inside:
            break
        inside = counted
    edge = np.inf
    farthest = 0.0
    for index in range(found):
        square = group.squares[index]
        edge = min(edge, square if square > limit else np.inf)
        farthest = max(farthest, square)
    if edge < np.inf:
        return edge, inside + 1, found
    # The group ran out of particles: take the radius at which they meet the threshold.
    return max(farthest, (inside / per_cube) ** (2 / 3)), inside, found


@inlined
def _claim(
    group: _Group, nucleus: int, rules: Rules, found: int, sphere: int, owner: Array
) -> float:
    """Take what a new sphere can, by its isothermal density M/(R r²). Returns R²."""
    edge, count, found = _sphere_edge(group, nucleus, rules, found)
    per_square = np.sqrt(edge) / count
    for index in range(found):
        row = np.uint64(group.near[index])
        square = group.squares[index]
        if square <= rules.eligibility**2 * edge:
            group.eligible[row] = False
        if square <= edge and rules.roche * per_square * square < group.weakness[row]:
            owner[row] = sphere
            group.weakness[row] = per_square * square
    return edge


@inlined
def _queue_by_density(group: _Group, floor: float, queue: Array, workspace: Array) -> int:
    """List the eligible rows that reach the floor, densest first. Returns their number."""
    queued = 0
    for row in range(len(group.density)):
        if group.eligible[row] and group.density[row] >= floor:
            # Positive floats are in the order of their bits.
            bits = np.float32(group.density[row]).view(np.int32)
            queue[queued] = (0x7FFFFFFF - bits) << 32 | row
            queued += 1
    sort_words(queue[:queued], group.near, workspace)
    for place in range(queued):
        queue[place] &= 0xFFFFFFFF
    return queued
