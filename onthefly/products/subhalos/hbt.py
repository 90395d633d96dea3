"""HBT+ (Han et al. 2018): carry each subhalo's track, with its source particles, forward."""

import functools
from typing import NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.cosmology import HUBBLE_CONSTANT
from nbody.gravity.accuracy import Softening
from nbody.hooks import HookState, State
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, offsets_of, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.ragged import Ragged
from nbody.queries import Queries
from onthefly.products.halos.kinematics import measure_vmax
from onthefly.products.halos.l0_groups import Groups
from onthefly.products.halos.spherical_overdensity import virial_sizes
from onthefly.products.subhalos.binding import BindingRules
from onthefly.products.subhalos.device import binder_for
from onthefly.products.subhalos.events import NO_EVENTS, note_events
from onthefly.products.subhalos.families import Families, gather_families
from onthefly.products.subhalos.schema import SubhaloParameters
from onthefly.products.subhalos.unbinding import Tracks, Unbinding, unbind
from onthefly.products.trees.nested import merger_times
from onthefly.products.trees.pointers import chain_ends

_NEWBORN = {
    "key": np.int64(-1),  # orders the tracks in a checkpoint
    "branch": np.int64(-1),
    "parent": np.int64(-1),  # the host's branch
    "size": np.uint32(0),
    "has_sunk": np.False_,
    "peak_size": np.uint32(0),
    "peak_virial_size": np.uint32(0),
    "peak_vcirc_max": np.float32(0),
    "last_central_redshift": np.float32(0),
    "merger_time": np.float64(np.inf),  # Gyr
    "node": np.int64(-1),  # its last one in the trees
    "is_linked": np.False_,  # that node is of the last written epoch
    "merged_into": np.int64(-1),  # a branch
    **NO_EVENTS,
}


class Followed(NamedTuple):
    """This rank's tracks, depth first. `heads` are the tracker's own, and it keeps any change.

    `now` has `host` and `main_halo` (a track, or -1 and itself), `holder` (the track that binds its
    tracer, or -1), `is_grouped`, `virial_size`, `vcirc_max`, `velocity`, and its tracer's or most
    bound particle's `id` and fixed-point `position`. The bound `members` go track by track.
    """

    heads: Columns
    now: Columns
    members: Columns


class Tracker:
    """A track that has sunk stays, unseen, until its node has a descendant. All is collective."""

    def __init__(
        self, communicator: Communicator, softening: Softening, settings: SubhaloParameters
    ) -> None:
        self._communicator = communicator
        self._softening = softening
        self._fewest = settings.min_particles
        self._sinks = settings.sinking
        # Even without its outskirts, a small halo must not flicker with its group's edge.
        self._outskirts = 2**40 if settings.outskirts else 2 * self._fewest
        self._newborn: Columns = {name: np.array([value]) for name, value in _NEWBORN.items()}
        none = take_rows(self._newborn, slice(0))
        self._tracks = Ragged(none, np.zeros(1, np.int64), {"id": np.empty(0, np.uint64)})

    def get_state(self) -> HookState:
        """This rank's rows of what is carried forward."""
        return dict(zip(("tracks", "sources"), self._tracks.tables(), strict=True))

    def set_state(self, state: HookState) -> None:
        """Take back the rows of `get_state`, spread over the ranks in any way."""
        # Those of a stored run may have fewer columns.
        heads = take_rows(self._newborn, np.zeros(len(state["tracks"]["key"]), int))
        heads |= state["tracks"]
        self._tracks = Ragged.from_tables(self._communicator, heads, state["sources"])

    def follow(self, state: State, groups: Groups) -> Followed:
        """Find the tracks among these groups, and start one in each group that has none."""
        families = gather_families(state, self._tracks, groups, self._newborn, self._outskirts)
        del self._tracks  # here and below, the long arrays go as soon as they can
        outcome = self._unbind(state, families)
        heads = families.heads
        pool = families.pool
        is_resolved = outcome.sizes > 0
        (offsets, bound), (starts, sources) = state.threads.map(
            functools.partial(_lists, families),
            [(outcome.owner, outcome.owner_place), (outcome.keeper, outcome.keeper_place)],
        )
        tracer = families.tracer.copy()
        tracer[is_resolved] = bound[offsets[:-1][is_resolved]]

        is_pending = ~heads["has_sunk"] | heads["is_linked"]
        kept = np.flatnonzero(is_resolved | ((tracer >= 0) & is_pending))
        places = np.full(len(tracer) + 1, -1)
        places[kept] = np.arange(len(kept))
        stand_ins = chain_ends(np.where(is_resolved, -1, families.parent))
        stand_ins = np.append(np.where(is_resolved[stand_ins], stand_ins, -1), -1)
        holder = np.full(len(pool["id"]), -1, np.int32)
        holder[families.rows] = outcome.owner
        now = take_rows(pool, tracer[kept]) | {
            "host": places[stand_ins[families.parent[kept]]],
            "holder": places[holder[tracer[kept]]],
            "is_grouped": tracer[kept] < groups.offsets[-1],
        }
        now["velocity"][is_resolved[kept]] = outcome.velocities[is_resolved]
        heads = take_rows(heads | {"size": outcome.sizes.astype(np.uint32)}, kept)
        del outcome, holder, families

        # An orphan's one source is its tracer.
        orphans = kept[~is_resolved[kept]]
        sources = np.insert(sources, starts[orphans], tracer[orphans])
        counts = np.maximum(np.diff(starts)[kept], 1)
        ids = threaded.take(state.threads, pool["id"], sources)
        self._tracks = Ragged(heads, offsets_of(counts), {"id": ids})
        del sources
        members = {name: threaded.take(state.threads, pool.pop(name), bound) for name in [*pool]}
        followed = Followed(heads, now, members)
        self._name(state, followed)
        _add_histories(state, followed)
        note_events(state, heads, now)
        return followed

    def _unbind(self, state: State, families: Families) -> Unbinding:
        a = state.scale_factor
        heads = families.heads
        pool = families.pool
        rules = BindingRules(
            state.box.gravity_per_particle / a,
            a * HUBBLE_CONSTANT * float(state.cosmology.expansion_rate(a=a)),
            float(self._softening.comoving(a)),
            state.box.size / FIXED_POINT_RANGE,
            self._fewest,
            self._sinks,
        )
        # Tides may have taken most of a satellite since it was last seen, but not its core.
        trusted = np.maximum(heads["size"] // 4, self._fewest).astype(np.int64)
        trusted = np.minimum(trusted, np.diff(families.offsets)) * ~families.is_fed
        cores = np.zeros((len(trusted), 8))
        cores[:, :3], cores[:, 3:6] = (pool[n][families.tracer] for n in ("position", "velocity"))
        tracks = Tracks(families.offsets, families.end, trusted, heads["has_sunk"], cores)
        binder = binder_for(Queries(state).backend, pool["position"], pool["velocity"], rules)
        return unbind(tracks, families.rows, binder)

    def _name(self, state: State, followed: Followed) -> None:
        heads = followed.heads
        first = 10**12 * state.step
        is_seen = ~heads["has_sunk"]
        count = len(heads["key"])
        below, seen_below = self._communicator.sum_below([count, int(is_seen.sum())])
        heads["key"] = below + np.arange(count)
        followed.now["row"] = np.where(is_seen, seen_below + np.cumsum(is_seen) - 1, -1)
        heads["branch"] = np.where(
            heads["branch"] < 0, first + followed.now["row"], heads["branch"]
        )
        heads["parent"] = np.append(heads["branch"], -1)[followed.now["host"]]


def _lists(families: Families, claims: tuple[Array, Array]) -> tuple[Array, Array]:
    """Offsets by track, and rows of the pool, from each particle's track and its place there."""
    tracks, places = claims
    held = tracks >= 0
    tracks = tracks[held]
    places = places[held]
    room = families.offsets[families.end] - families.offsets[:-1]
    starts = offsets_of(room)
    rows = np.full(starts[-1], -1, np.int32)
    rows[starts[tracks] + places] = families.rows[held]
    return offsets_of(np.bincount(tracks, minlength=len(room))), rows[rows >= 0]


def _add_histories(state: State, followed: Followed) -> None:
    heads = followed.heads
    now = followed.now
    sizes = followed.heads["size"]
    main = now["main_halo"] = chain_ends(now["host"])
    is_resolved = sizes > 0
    is_central = is_resolved & (now["host"] < 0)
    now["vcirc_max"] = np.zeros(len(sizes), np.float32)
    now["vcirc_max"][is_resolved] = measure_vmax(
        state,
        followed.members["position"],
        offsets_of(sizes[is_resolved]),
        now["position"][is_resolved],
    )
    now["virial_size"] = np.zeros(len(sizes), np.uint32)
    own = np.bincount(main, sizes, len(main))[is_central]
    now["virial_size"][is_central] = virial_sizes(state, now["position"][is_central], own)
    for name, values in (("size", sizes), *((n, now[n]) for n in ("virial_size", "vcirc_max"))):
        heads[f"peak_{name}"] = np.maximum(heads[f"peak_{name}"], values)
    # One that is too diffuse to have a virial radius still needs a mass.
    is_lacking = heads["peak_virial_size"] == 0
    heads["peak_virial_size"][is_lacking] = sizes[is_lacking]
    heads["last_central_redshift"][is_central] = state.redshift
    heads["merger_time"][is_central] = np.inf
    fallen = (now["host"] >= 0) & np.isinf(heads["merger_time"])
    heads["merger_time"][fallen] = merger_times(
        state.cosmology,
        state.redshift,
        now["virial_size"][main[fallen]],
        heads["peak_virial_size"][fallen],
    )
