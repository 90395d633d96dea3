"""Bring each track to the group that now holds its core, and settle who hosts whom.

A family is a group with the tracks in it, or a track that is in no group. It is named by a
particle's canonical place and lives on that particle's rank, so families have one order on any
number of ranks.
"""

from typing import NamedTuple

import numpy as np

from nbody.hooks import State
from nbody.kernels import threaded
from nbody.kernels.arrays import (
    Array,
    Columns,
    join_rows,
    offsets_of,
    read_only,
    rows_of_runs,
    run_offsets,
    take_rows,
)
from nbody.kernels.hashing import rows_of
from nbody.parallel.ragged import Ragged
from nbody.parallel.routing import Route
from onthefly.products.halos.l0_groups import Groups
from onthefly.products.halos.members import first_rows
from onthefly.products.subhalos.locating import LOOSE, Located, group_names, locate
from onthefly.products.trees.ordering import preorder

_VOTES = 1 / (1 + np.sqrt(np.arange(10)))  # of the most bound particles
_RIVAL = 0.8  # of the heaviest's earlier mass: so heavy a track may become the central


class Families(NamedTuple):
    """This rank's tracks, depth first, with the particles that each will try to bind."""

    heads: Columns
    parent: Array
    end: Array  # the track after each one's last subhalo
    is_fed: Array  # a group's central, which takes what no other claims
    tracer: Array  # the row of `pool` that stands for it if it binds too few; -1 for a new one
    offsets: Array  # of each one's `rows`
    rows: Array  # of `pool`
    pool: Columns  # `id`, `position` and `velocity`: the groups' members, and then loose particles


def gather_families(
    state: State, tracks: Ragged, groups: Groups, newborn: Columns, outskirts: int
) -> Families:
    """`newborn` is the one row of heads with which a new track starts.

    A central keeps up to `outskirts` of its own sources beside those of its group. Collective.
    """
    heads, sources, pool = _arrivals(state, tracks, groups)
    names = group_names(groups)
    old = len(heads["family"])
    # Each group gets a new track, which stays only if no other can be its central.
    new = take_rows(newborn, np.zeros(len(names), int))
    none = np.zeros(len(names), np.int64)
    heads = join_rows([heads, new | {"family": names, "start": none, "count": none}])
    heads["group"] = rows_of(read_only(names), read_only(heads["family"]))
    central = _centrals(heads, sources, pool, groups, old)
    is_central = central == np.arange(len(central))

    parent = rows_of(read_only(heads["branch"][:old]), read_only(heads["parent"]))
    parent = np.where((parent >= 0) & (heads["family"][parent] == heads["family"]), parent, central)
    parent[is_central] = -1
    siblings = np.lexsort((heads["branch"], -heads["size"].astype(np.int64), heads["family"]))
    kept = siblings[is_central[siblings] | (siblings < old)]
    places = np.full(len(parent) + 1, -1)
    places[kept] = np.arange(len(kept))
    order, place, subtree = preorder(places[parent[kept]], np.arange(len(kept)))
    parent = place[places[parent[kept]][order]]
    heads = take_rows(heads, kept[order])

    is_fed = (parent < 0) & (heads["group"] >= 0)
    tracer = np.append(sources, -1)[np.where(heads["count"] > 0, heads["start"], -1)]
    offsets, rows = _claims(state, heads, is_fed, sources, groups, outskirts)
    end = np.arange(len(order)) + subtree[order]
    heads = {name: heads[name] for name in newborn}
    return Families(heads, parent, end, is_fed, tracer, offsets, rows, pool)


def _arrivals(state: State, tracks: Ragged, groups: Groups) -> tuple[Columns, Array, Columns]:
    """The tracks of this rank's families, their sources as rows of the pool, and that pool.

    A track loses the particles that are in any other group than its own.
    """
    starts = first_rows(state)
    ids = tracks.members["id"]
    counts = np.diff(tracks.offsets)
    found = locate(state, starts, groups, ids)
    host, family = _vote(tracks, found)
    is_loose = found.group == LOOSE
    stays = is_loose | (found.group == np.repeat(host, counts))
    counts, loose_counts = (
        np.diff(offsets_of(flags)[tracks.offsets]) for flags in (stays, is_loose)
    )

    route = Route(state.communicator, np.searchsorted(starts, family, "right") - 1)
    heads = route.send_columns(tracks.heads | {"family": family, "count": counts})
    places = route.repeated(counts).send(np.where(is_loose, -1, found.place)[stays])
    loose = route.repeated(loose_counts).send_columns(found.loose | {"id": ids[is_loose]})
    heads["start"] = offsets_of(heads["count"])[:-1]
    firsts = groups.offsets[np.searchsorted(group_names(groups), heads["family"])]
    sources = np.repeat(firsts, heads["count"]) + places
    sources[places < 0] = groups.offsets[-1] + np.arange(len(loose["id"]))
    pool = {
        n: threaded.joined([groups.members.fetch(n), v], state.threads) for n, v in loose.items()
    }
    return heads, sources, pool


def _vote(tracks: Ragged, found: Located) -> tuple[Array, Array]:
    """Each track's group, or `LOOSE`, by its most bound particles; and its family's name."""
    voters = np.arange(len(_VOTES))
    counts = np.diff(tracks.offsets)[:, None]
    rows = tracks.offsets[:-1, None] + np.minimum(voters, counts - 1)
    choices = found.group[rows]
    scores = np.zeros(rows.shape)
    for voter, weight in enumerate(_VOTES):
        scores += (choices == choices[:, [voter]]) * (weight * (voter < counts))
    winner = rows[np.arange(len(rows)), scores.argmax(axis=1)]
    host = found.group[winner]
    return host, np.where(host == LOOSE, found.place[winner], host)


def _centrals(heads: Columns, sources: Array, pool: Columns, groups: Groups, old: int) -> Array:
    """The central of each track's family. The tracks from `old` on are new."""
    # Any subhalo goes before an orphan, which thus comes back only in a group that has none.
    standing = np.where(heads["size"] > 0, heads["size"], 1e-10 * heads["peak_size"])
    standing[heads["has_sunk"]] = 0
    standing[old:] = 1e-11
    _, family = np.unique(heads["family"], return_inverse=True)
    heaviest = np.zeros(len(family))
    np.maximum.at(heaviest, family, standing)
    is_rival = standing >= _RIVAL * heaviest[family]
    is_contested = is_rival & (np.bincount(family, is_rival)[family] > 1) & (heads["group"] >= 0)

    rivals = take_rows(heads, is_contested)
    kinetic = np.zeros(len(family))
    bound = np.clip(rivals["size"], 1, rivals["count"])
    sizes = np.diff(groups.offsets)[rivals["group"]]
    own = _means(pool["velocity"][sources[rows_of_runs(rivals["start"], bound)]], bound)
    frames = _means(pool["velocity"][rows_of_runs(groups.offsets[rivals["group"]], sizes)], sizes)
    kinetic[is_contested] = ((own - frames) ** 2).sum(axis=1)
    order = np.lexsort((heads["branch"], kinetic, ~is_rival, family))
    centrals: Array = order[run_offsets(family[order])[:-1]][family]
    return centrals


def _means(vectors: Array, counts: Array) -> Array:
    owner = np.repeat(np.arange(len(counts)), counts)
    sums = np.column_stack([np.bincount(owner, along, len(counts)) for along in vectors.T])
    means: Array = sums / counts[:, None]
    return means


def _claims(
    state: State, heads: Columns, is_fed: Array, sources: Array, groups: Groups, outskirts: int
) -> tuple[Array, Array]:
    """The offsets of each track's rows of the pool, and those rows."""
    counts = np.where(is_fed, np.minimum(heads["count"], outskirts), heads["count"])
    counts *= heads["size"] > 0
    rows = sources[rows_of_runs(heads["start"], counts)]
    owner = np.repeat(np.arange(len(counts)), counts)
    is_free = np.ones(groups.offsets[-1] + 1, bool)
    is_free[np.minimum(rows, groups.offsets[-1])] = False
    free = np.flatnonzero(is_free[:-1])
    # The centrals that are fed are in the order of their groups.
    fed = np.repeat(np.flatnonzero(is_fed), np.diff(np.searchsorted(free, groups.offsets)))
    owner, order = threaded.sorted_with_order(state.threads, np.append(owner, fed))
    offsets = np.searchsorted(owner, np.arange(len(counts) + 1))
    return offsets, threaded.take(state.threads, np.append(rows, free), order)
