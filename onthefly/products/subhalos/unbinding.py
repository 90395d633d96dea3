"""Unbind whole families, deepest first, and merge the subhalos that have sunk."""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import nearest_image
from onthefly.products.subhalos.binding import Binder, BindingRules, Bound, lay_out, take_frame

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


def unbind(tracks: Tracks, rows: Array, binder: Binder) -> Unbinding:
    """The tracks' particles are these `rows` of the binder's. `has_sunk` and `cores` are updated.

    A track depends only on its own subhalos, so all those of one depth are bound together.
    """
    count = len(tracks.end)
    lists = (np.full(len(rows), -1, np.int32) for _ in range(4))
    outcome = Unbinding(np.zeros(count, np.int64), np.zeros((count, 3), np.float32), *lists)
    particles = SourceParticles(rows, binder.position, binder.velocity)
    depths = np.arange(count) - np.cumsum(np.bincount(tracks.end, minlength=count))[:count]
    for depth in range(depths.max(initial=0), -1, -1):
        waiting = np.flatnonzero(depths == depth)
        while len(waiting):
            waiting = _bind_together(tracks, waiting, particles, binder, outcome)
    return outcome


def _bind_together(
    tracks: Tracks, chosen: Array, particles: SourceParticles, binder: Binder, outcome: Unbinding
) -> Array:
    """Give tracks what they bind of their own particles and their subhalos' rejects.

    Returns those that have to be bound again, since a subhalo has sunk into them.
    """
    chosen, counts, listed = _list_free(tracks, chosen, outcome.owner, binder.rules.fewest)
    if not len(chosen):
        return chosen
    offsets = offsets_of(counts)
    trusted = np.where(tracks.trusted[chosen] > 0, tracks.trusted[chosen], counts)
    bound = binder.bind(particles.rows[listed], offsets, trusted)
    listed = listed[bound.order]
    is_fed = np.zeros(len(chosen), bool)

    def work(first: int, stop: int) -> None:
        part = slice(first, stop)
        own = Bound(bound.sizes[part], bound.velocities[part], listed)
        edges = offsets[first : stop + 1]
        is_fed[part] = _record(tracks, chosen[part], edges, own, particles, binder.rules, outcome)

    binder.threads.over_runs(work, offsets)
    again: Array = chosen[is_fed]
    return again


@kernel
def _list_free(
    tracks: Tracks, chosen: Array, owner: Array, fewest: int
) -> tuple[Array, Array, Array]:
    """The tracks that have enough particles with no owner, how many each has, and those."""
    kept, counts = np.empty(len(chosen), np.int64), np.empty(len(chosen), np.int64)
    listed = np.empty(len(owner) + 1, np.int32)
    found = 0
    total = 0
    for track in chosen:
        count = 0
        for particle in range(tracks.offsets[track], tracks.offsets[tracks.end[track]]):
            listed[total + count] = particle
            count += owner[particle] < 0
        if count >= fewest:
            kept[found] = track
            counts[found] = count
            found += 1
            total += count
    return kept[:found], counts[:found], listed[:total]


@kernel
def _record(
    tracks: Tracks,
    chosen: Array,
    offsets: Array,
    bound: Bound,
    particles: SourceParticles,
    rules: BindingRules,
    outcome: Unbinding,
) -> Array:
    """`bound.order` has the particles themselves. Returns which tracks a sinking one has fed."""
    is_fed = np.zeros(len(chosen), np.bool_)
    for index, track in enumerate(chosen):
        listed = bound.order[offsets[index] : offsets[index + 1]]
        size = outcome.sizes[track] = bound.sizes[index]
        if size == 0:
            continue
        for place in range(size):
            outcome.owner[listed[place]] = track
            outcome.owner_place[listed[place]] = place
        for axis in range(3):
            outcome.velocities[track, axis] = bound.velocities[index, axis]
        _describe_core(listed[: min(size, _CORE)], particles, rules.unit, tracks.cores[track])
        if rules.sinks and _absorb(tracks, track, outcome):
            _release(tracks, track, outcome)
            is_fed[index] = True
            continue
        for place in range(min(len(listed), _SOURCE_PER_BOUND * size)):
            # A subhalo may win back what it has lost, unless that is now its host's core.
            particle = listed[place]
            if outcome.keeper[particle] < 0 or place < min(_CORE, size):
                outcome.keeper[particle] = track
                outcome.keeper_place[particle] = place
    return is_fed


@kernel
def _describe_core(listed: Array, particles: SourceParticles, unit: float, core: Array) -> None:
    count = len(listed)
    rows = np.empty(count, np.int64)
    for point in range(count):
        rows[point] = particles.rows[listed[point]]
    points = np.empty((6, count), np.float32)
    frame = np.empty(6)
    lay_out(points, rows, particles.position, particles.velocity, unit)
    take_frame(points, frame, count)
    places = 0.0
    speeds = 0.0
    for axis in range(3):
        core[axis] = (particles.position[rows[0], axis] + frame[axis] / unit) % _BOX
        core[3 + axis] = frame[3 + axis]
        for point in range(count):
            places += (points[axis, point] - frame[axis]) ** 2
            speeds += (points[3 + axis, point] - frame[3 + axis]) ** 2
    core[6] = np.sqrt(places / count) / unit
    core[7] = np.sqrt(speeds / count)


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
