"""Unbind whole families, deepest first, and merge the subhalos that have sunk."""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.simd import LANES
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel, subroutine
from nbody.kernels.neighbours import nearest_image, separation
from nbody.kernels.sorting import SORT_WORKSPACE
from nbody.kernels.threads import Threads
from onthefly.products.subhalos.binding import (
    MOST_SOURCES,
    VALUES,
    BindingRules,
    Workspace,
    bind,
    take_frame,
)

_CORE = 20  # the most bound particles, which give a subhalo's place in phase space
_SUNK = 2.0  # Δx/σ_x + Δv/σ_v
_SOURCE_PER_BOUND = 3
_BOX = 2.0**32


class Tracks(NamedTuple):
    """In depth-first order, so that each one's subhalos and their particles follow its own."""

    offsets: Array  # of each one's own particles
    end: Array  # the track after its last subhalo
    trusted: Array  # how many of its first particles give the first frame; 0 for all
    has_sunk: Array
    cores: Array  # fixed-point position, velocity, and their two spreads; at first a tracer's


class SourceParticles(NamedTuple):
    """The tracks' particles are these `rows` of the other two."""

    rows: Array
    position: Array
    velocity: Array


class Unbinding(NamedTuple):
    """By track, the first two; by particle, the track (or -1) and the place in its list."""

    sizes: Array
    velocities: Array
    owner: Array  # that binds it
    owner_place: Array
    keeper: Array  # that tries it first next time
    keeper_place: Array


def unbind(
    tracks: Tracks, roots: Array, particles: SourceParticles, rules: BindingRules, threads: Threads
) -> Unbinding:
    """`roots` are the ascending tracks that have no host. `has_sunk` and `cores` are updated."""
    count = len(tracks.end)
    edges = np.append(roots, len(tracks.end))
    lists = (np.full(len(particles.rows), -1, np.int32) for _ in range(4))
    outcome = Unbinding(np.zeros(count, np.int64), np.zeros((count, 3), np.float32), *lists)
    threads.over_runs(
        lambda first, stop: _unbind(tracks, edges[first], edges[stop], particles, rules, outcome),
        tracks.offsets[edges],
    )
    return outcome


@kernel
def _unbind(
    tracks: Tracks,
    first: int,
    stop: int,
    particles: SourceParticles,
    rules: BindingRules,
    outcome: Unbinding,
) -> None:
    most = 1
    for track in range(first, stop):
        most = max(most, tracks.offsets[tracks.end[track]] - tracks.offsets[track])
    lists = np.empty((4, most + 1), np.int64)
    workspace = Workspace(
        np.zeros((VALUES, most + LANES), np.float32),
        np.zeros((VALUES, MOST_SOURCES + LANES), np.float32),
        lists[0],
        lists[1],
        lists[2],
        lists[3],
        np.empty(SORT_WORKSPACE, np.int64),
        np.empty(6),
    )
    for track in range(stop - 1, first - 1, -1):
        count = _bind(tracks, track, particles, rules, outcome, workspace)
        while outcome.sizes[track] and rules.sinks and _absorb(tracks, track, outcome):
            _release(tracks, track, outcome)
            count = _bind(tracks, track, particles, rules, outcome, workspace)
        bound = outcome.sizes[track]
        for place in range(min(count, _SOURCE_PER_BOUND * bound)):
            # A subhalo may win back what it has lost, unless that is now its host's core.
            particle = workspace.listed[place]
            if outcome.keeper[particle] < 0 or place < min(_CORE, bound):
                outcome.keeper[particle] = track
                outcome.keeper_place[particle] = place


@subroutine
def _bind(
    tracks: Tracks,
    track: int,
    particles: SourceParticles,
    rules: BindingRules,
    outcome: Unbinding,
    workspace: Workspace,
) -> int:
    """Give a track what it binds of its own particles and its subhalos' rejects; count those."""
    count = 0
    for particle in range(tracks.offsets[track], tracks.offsets[tracks.end[track]]):
        workspace.listed[count] = particle
        count += outcome.owner[particle] < 0
    if count < rules.fewest:
        return 0
    _lay_out(workspace, count, particles, rules)
    bound = outcome.sizes[track] = bind(workspace, count, tracks.trusted[track] or count, rules)
    for place in range(bound):
        particle = workspace.listed[place]
        outcome.owner[particle] = track
        outcome.owner_place[particle] = place
    if bound:
        for axis in range(3):
            outcome.velocities[track, axis] = workspace.frame[3 + axis]
        _describe_core(workspace, min(bound, _CORE), particles, rules, tracks.cores[track])
    return count


@subroutine
def _lay_out(
    workspace: Workspace, count: int, particles: SourceParticles, rules: BindingRules
) -> None:
    """Make points of the listed particles, about the first of them."""
    origin = particles.position[particles.rows[workspace.listed[0]]]
    for point in range(count):
        row = np.uint64(particles.rows[workspace.listed[point]])
        for axis in range(3):
            along = separation(particles.position[row, axis], origin[axis])
            workspace.points[axis, point] = along * rules.unit
            workspace.points[3 + axis, point] = particles.velocity[row, axis]


@inlined
def _describe_core(
    workspace: Workspace, count: int, particles: SourceParticles, rules: BindingRules, core: Array
) -> None:
    _lay_out(workspace, count, particles, rules)
    take_frame(workspace, count)
    origin = particles.position[particles.rows[workspace.listed[0]]]
    places = 0.0
    speeds = 0.0
    for axis in range(3):
        core[axis] = (origin[axis] + workspace.frame[axis] / rules.unit) % _BOX
        core[3 + axis] = workspace.frame[3 + axis]
        for point in range(count):
            places += (workspace.points[axis, point] - workspace.frame[axis]) ** 2
            speeds += (workspace.points[3 + axis, point] - workspace.frame[3 + axis]) ** 2
    core[6], core[7] = np.sqrt(places / count) / rules.unit, np.sqrt(speeds / count)


@inlined
def _absorb(tracks: Tracks, track: int, outcome: Unbinding) -> bool:
    """Mark the subhalos and orphans that have sunk into a track. Whether any set particles free."""
    is_fed = False
    own = tracks.cores[track]
    for other in range(track + 1, tracks.end[track]):
        core = tracks.cores[other]
        apart = 0.0
        speed = 0.0
        for axis in range(3):
            apart += nearest_image(core[axis] - own[axis], _BOX) ** 2
            speed += (core[3 + axis] - own[3 + axis]) ** 2
        if _overlaps(apart, speed, own) or _overlaps(apart, speed, core):
            tracks.has_sunk[other] = True
            if outcome.sizes[other]:
                _release(tracks, other, outcome)
                is_fed = True
    return is_fed


@inlined
def _overlaps(apart: float, speed: float, core: Array) -> bool:
    has_spreads = core[6] > 0 and core[7] > 0
    return bool(has_spreads and np.sqrt(apart) / core[6] + np.sqrt(speed) / core[7] <= _SUNK)


@inlined
def _release(tracks: Tracks, track: int, outcome: Unbinding) -> None:
    outcome.sizes[track] = 0
    for particle in range(tracks.offsets[track], tracks.offsets[tracks.end[track]]):
        if outcome.owner[particle] == track:
            outcome.owner[particle] = -1
        if outcome.keeper[particle] == track:
            outcome.keeper[particle] = -1
