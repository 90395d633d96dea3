"""Pass the particles that a subhalo does not bind up to its host, from the lowest level on.

Loose and strict binding are equations 1 and 2 of Ivkovic and Teyssier (2022).

Lengths are in fixed-point units. Potentials are spherical, with no softening or Hubble flow.
"""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel, subroutine
from nbody.kernels.neighbours import separation
from nbody.kernels.threads import Threads

_SHELLS = 50
_MOST_PASSES = 100


class Family(NamedTuple):
    """Clumps in depth-first order. Each has the particles from `first` to `stop`, its
    substructure's included."""

    parent: Array  # or -1
    first: Array
    stop: Array
    centre: Array
    border: Array  # the distance that bound particles cannot reach; infinite for loose binding


class UnbindingRules(NamedTuple):
    """`gravity` is G·m/a in (km/s)² times fixed-point units."""

    gravity: float
    finest_cell: float
    fewest: int


def unbind(
    family: Family,
    position: Array,
    velocity: Array,
    owner: Array,
    rules: UnbindingRules,
    threads: Threads,
) -> tuple[Array, Array]:
    """Change each particle's `owner`, to -1 if it has none left.

    Returns each particle's energy per unit mass in its clump, and each clump's velocity.
    """
    found = np.zeros(len(owner), np.float32), np.zeros((len(family.parent), 3))
    roots = np.append(np.flatnonzero(family.parent < 0), len(family.parent))

    def work(first: int, stop: int) -> None:
        _unbind(family, roots[first], roots[stop], position, velocity, owner, rules, *found)

    threads.over_runs(work, np.append(family.first, len(owner))[roots])
    return found


@kernel
def _unbind(
    family: Family,
    first: int,
    stop: int,
    position: Array,
    velocity: Array,
    owner: Array,
    rules: UnbindingRules,
    energy: Array,
    frames: Array,
) -> None:
    most = 0
    for clump in range(first, stop):
        most = max(most, family.stop[clump] - family.first[clump])
    potential = np.empty(most)
    own = np.empty(most, np.int64)
    is_bound = np.empty(most, np.bool_)
    profile = np.empty((3, _SHELLS + 1))
    for clump in range(stop - 1, first - 1, -1):
        rows = slice(family.first[clump], family.stop[clump])
        parent = family.parent[clump]
        owners = owner[rows]
        speeds = velocity[rows]
        count = 0
        bound = 0
        for row in range(len(owners)):
            if owners[row] == clump:
                own[count] = row
                is_bound[count] = parent < 0
                count += 1
        if count >= rules.fewest:
            border = family.border[clump] if parent >= 0 else np.inf
            _potentials(position[rows], family.centre[clump], border, rules, profile, potential)
            for axis in range(3):
                for row in range(len(speeds)):
                    frames[clump, axis] += speeds[row, axis] / len(speeds)
            bound = count
            if parent >= 0:
                bound = _settle(speeds, potential, own[:count], is_bound, frames[clump])
        for index in range(count):
            row = own[index]
            if bound >= rules.fewest and is_bound[index]:
                energy[family.first[clump] + row] = (
                    _kinetic(speeds[row], frames[clump]) + potential[row]
                )
            else:
                owners[row] = parent


@inlined
def _kinetic(velocity: Array, frame: Array) -> float:
    x, y, z = velocity[0] - frame[0], velocity[1] - frame[1], velocity[2] - frame[2]
    energy: float = (x * x + y * y + z * z) / 2
    return energy


@subroutine
def _settle(velocity: Array, potential: Array, own: Array, is_bound: Array, frame: Array) -> int:
    """Retest all in the frame of those that passed, until the same pass. Returns how many do."""
    bound = 0
    for turn in range(_MOST_PASSES):
        bound = 0
        changed = False
        x = 0.0
        y = 0.0
        z = 0.0
        for index, row in enumerate(own):
            passes = _kinetic(velocity[row], frame) + potential[row] < 0
            changed |= passes != is_bound[index]
            is_bound[index] = passes
            if passes:
                bound += 1
                x, y, z = x + velocity[row, 0], y + velocity[row, 1], z + velocity[row, 2]
        if not changed or bound == 0 or turn == _MOST_PASSES - 1:
            break
        frame[0], frame[1], frame[2] = x / bound, y / bound, z / bound
    return bound


@inlined
def _shell_of(radius: float, finest: float, per_log: float) -> int:
    """The first of the radii 1 to `_SHELLS` that is not below this one."""
    return min(_SHELLS, max(1, int(np.ceil(np.log(max(radius, finest) / finest) * per_log))))


@inlined
def _potential_at(profile: Array, radius: float, shell: int) -> float:
    radii, potentials = profile[0], profile[2]
    along = (radius - radii[shell - 1]) / (radii[shell] - radii[shell - 1])
    value: float = potentials[shell - 1] + along * (potentials[shell] - potentials[shell - 1])
    return value


@subroutine
def _potentials(
    position: Array, centre: Array, border: float, rules: UnbindingRules, profile: Array, out: Array
) -> None:
    """Each particle's potential, less that at the border, from the mass in spherical shells."""
    finest = rules.finest_cell
    radii = profile[0]
    masses = profile[1]
    potentials = profile[2]
    farthest = 1.001 * finest
    for row in range(len(position)):
        square = 0.0
        for axis in range(3):
            square += np.float64(separation(position[row, axis], centre[axis])) ** 2
        out[row] = np.sqrt(square)
        farthest = max(farthest, out[row])
    per_log = _SHELLS / np.log(farthest / finest)
    for shell in range(_SHELLS + 1):
        radii[shell] = finest * np.exp(shell / per_log) * (shell > 0)
        masses[shell] = 0
    for row in range(len(position)):
        masses[_shell_of(out[row], finest, per_log)] += rules.gravity
    for shell in range(_SHELLS):
        masses[shell + 1] += masses[shell]
    potentials[_SHELLS] = -masses[_SHELLS] / farthest
    for shell in range(_SHELLS, 0, -1):
        inner = masses[shell - 1] / radii[shell - 1] ** 2 if shell > 1 else 0.0
        pull = (masses[shell] / radii[shell] ** 2 + inner) / 2
        potentials[shell - 1] = potentials[shell] - pull * (radii[shell] - radii[shell - 1])
    edge = 0.0
    if border <= farthest:
        edge = _potential_at(profile, border, _shell_of(border, finest, per_log))
    for row in range(len(position)):
        out[row] = _potential_at(profile, out[row], _shell_of(out[row], finest, per_log)) - edge
