"""Find particles by their IDs: in which group each is, or else where.

Most are in a group of the rank that asks. The rest are sought on ever farther ranks, so a GPU
gives up only the particles that are asked for.
"""

from typing import NamedTuple

import numpy as np

from nbody.hooks import State
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.hashing import as_keys, find_rows, index_of, rows_of
from nbody.parallel.communicator import AgreedInputError
from nbody.parallel.routing import Route
from nbody.queries import Queries
from onthefly.products.halos.l0_groups import Groups

LOOSE, _UNSEEN = -1, -2


class Located(NamedTuple):
    """For each ID its `group`, named by the canonical place of the first member, or `LOOSE`.

    `place` is that within the group, or a loose particle's own canonical place. `loose` has the
    `position` and `velocity` of the loose ones alone.
    """

    group: Array
    place: Array
    loose: Columns


def group_names(groups: Groups) -> Array:
    """They ascend from rank to rank."""
    names: Array = groups.members["index"][groups.offsets[:-1]]
    return names


def locate(state: State, starts: Array, groups: Groups, ids: Array) -> Located:
    """`starts` are the ranks' first canonical places. Collective."""
    communicator = state.communicator
    register = _Register(state, starts, groups)
    group, place = register.labels_of(ids)
    others = np.flatnonzero(group == _UNSEEN)
    motions = _no_motions(len(others))
    missing = np.arange(len(others))
    for distance in range(communicator.size // 2 + 1):
        ranks = sorted(
            {(communicator.rank + way * distance) % communicator.size for way in (1, -1)}
        )
        route = Route(communicator, np.repeat(ranks, len(missing)))
        asked = np.tile(missing, len(ranks))
        answers = register.answer(route.send(ids[others[asked]]))
        answers = {name: route.reply(values) for name, values in answers.items()}
        is_seen = answers["group"] != _UNSEEN
        asked = asked[is_seen]
        answers = take_rows(answers, is_seen)
        group[others[asked]], place[others[asked]] = answers["group"], answers["place"]
        for name, values in motions.items():
            values[asked] = answers[name]
        missing = missing[group[others[missing]] == _UNSEEN]
        if not communicator.max(len(missing)):
            return Located(group, place, take_rows(motions, group[others] == LOOSE))
    raise AgreedInputError(
        f"z = {state.redshift:g} lacks {communicator.sum(len(missing))} particle IDs of the epoch "
        "before; subhalos need the same particles at every epoch"
    )


class _Register:
    """The groups' members that this rank knows: its own groups', and its own particles."""

    def __init__(self, state: State, starts: Array, groups: Groups) -> None:
        self._state = state
        self._first = starts[state.communicator.rank]
        sizes = np.diff(groups.offsets)
        index = groups.members["index"]
        known = {
            "id": groups.members["id"],
            "group": np.repeat(group_names(groups), sizes),
            "place": np.arange(len(index)) - np.repeat(groups.offsets[:-1], sizes),
        }
        # A group is on the rank of its first particle, so none comes from a rank before.
        away = np.flatnonzero(index >= starts[state.communicator.rank + 1])
        route = Route(state.communicator, np.searchsorted(starts, index[away], "right") - 1)
        guests = route.send_columns(take_rows(known, away))
        self._known = {name: np.concatenate([v, guests[name]]) for name, v in known.items()}
        self._ids = as_keys(self._known["id"])
        self._slots = index_of(self._ids)

    def labels_of(self, ids: Array) -> tuple[Array, Array]:
        """Their groups, or `_UNSEEN`, and their places."""
        keys = as_keys(ids)
        found = np.empty(len(ids), bool)
        group = np.full(len(ids), _UNSEEN)
        place = np.zeros(len(ids), np.int64)

        def work(part: slice) -> None:
            rows = find_rows(self._slots, self._ids, keys[part], found[part])
            group[part][found[part]] = self._known["group"][rows]
            place[part][found[part]] = self._known["place"][rows]

        self._state.threads.over_rows(work, len(ids))
        return group, place

    def answer(self, ids: Array) -> Columns:
        """`labels_of`, with this rank's loose particles too, and their motions."""
        (group, place) = self.labels_of(ids)
        motions = _no_motions(len(ids))
        if len(others := np.flatnonzero(group == _UNSEEN)):
            queries = Queries(self._state)
            rows = queries.rows_among(np.sort(ids[others]))
            here = queries.fetch(rows, ("id", *motions))
            matches = rows_of(as_keys(here["id"]), as_keys(ids[others]))
            others = others[matches >= 0]
            matches = matches[matches >= 0]
            group[others] = LOOSE
            place[others] = self._first + queries.memory.download(rows)[matches]
            for name, values in motions.items():
                values[others] = threaded.take(self._state.threads, here[name], matches)
        return {"group": group, "place": place, **motions}


def _no_motions(count: int) -> Columns:
    return {
        "position": np.zeros((count, 3), np.uint32),
        "velocity": np.zeros((count, 3), np.float32),
    }
