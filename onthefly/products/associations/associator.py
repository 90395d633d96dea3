"""Associate each epoch's halos with those of the two epochs before.

A rank borrows the earlier halos that lie near its own, with their subsample IDs, so no rank
holds more than a slab of them.
"""

import math
from dataclasses import dataclass

import numpy as np

from nbody.hooks import HookState
from nbody.kernels.arrays import Array, Columns, offsets_of, read_only, run_offsets, take_rows
from nbody.kernels.neighbours import Grid
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset
from nbody.parallel.ragged import Ragged
from nbody.parallel.routing import Route
from onthefly.io.columns import datasets_of
from onthefly.products.associations.matching import Matches, MatchRules, Samples, match
from onthefly.products.associations.schema import ASSOCIATION_COLUMNS
from onthefly.products.trees.acacia import MAIN, MERGER, by_descendant

_FEWEST_TRACED = 50
_FEWEST_SAMPLED = 5
_RADIUS = 4.0  # Mpc/h: AbacusSummit's
_USUAL_GROWTH = 0.1  # the rise of the growth factor for which that reaches far enough
_NO_DENSITY = np.empty(0, np.float32)


@dataclass(frozen=True, eq=False)
class Associations:
    """This rank's rows. `links` has `progenitor`, `descendant`, `shared` and `is_main`."""

    columns: Columns
    links: Columns

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return datasets_of("Associations", self.columns, ASSOCIATION_COLUMNS)

    def tree_links(self, communicator: Communicator) -> Columns:
        """The links of a tree, as `Linker.link` gives them. Collective.

        An earlier halo keeps only its link to the halo that got most of its subsample.
        """
        route = Route.by_key(communicator, self.links["progenitor"])
        offers = route.send_columns(self.links)
        keys = offers["descendant"], ~offers["is_main"], -offers["shared"], offers["progenitor"]
        order = np.lexsort(keys)
        is_best = np.zeros(len(order), bool)
        is_best[order[run_offsets(offers["progenitor"][order])[:-1]]] = True
        links = take_rows(self.links, route.reply(is_best))
        links["kind"] = np.where(links.pop("is_main"), MAIN, MERGER).astype(np.uint8)
        return by_descendant(links)


class Associator:
    """Remembers two epochs. Lengths are in Mpc/h, and the methods are collective.

    With no `radius`, the search widens with the growth between the epochs, as displacements do.
    """

    def __init__(
        self,
        communicator: Communicator,
        box_size: float,
        radius: float | None = None,
        threads: Threads | None = None,
    ) -> None:
        self._threads = threads or Threads()
        self._communicator = communicator
        self._box_size = box_size
        self._radius = radius
        self._growths = [math.inf] * 2
        heads: Columns = {"key": np.empty(0, np.int64), "position": np.empty((0, 3), np.float32)}
        self._earlier = [Ragged(heads, np.zeros(1, np.int64), {"id": np.empty(0, np.uint64)})] * 2

    def get_state(self) -> HookState:
        """This rank's rows of what is carried forward."""
        state: HookState = {"growths": self._growths} if self._radius is None else {}
        for back, epoch in enumerate(self._earlier):
            state[f"halos {back}"], state[f"particles {back}"] = epoch.tables()
        return state

    def set_state(self, state: HookState) -> None:
        """Take back the rows of `get_state`, spread over the ranks in any way."""
        tables = [(state[f"halos {back}"], state[f"particles {back}"]) for back in range(2)]
        self._earlier = [Ragged.from_tables(self._communicator, *pair) for pair in tables]
        self._growths = state.get("growths", self._growths)

    def associate(self, halos: Ragged, growth: float) -> Associations:
        """The associations of the next epoch, at which the growth factor is `growth`.

        `halos` have the heads `key`, `position` and `N`, and as members their subsample
        particles, with `id` and `density`.
        """
        keys = halos.heads["key"]
        position = np.array(halos.heads["position"])
        now = Samples(position, halos.offsets, halos.members["id"], halos.members["density"])
        is_traced = (halos.heads["N"] >= _FEWEST_TRACED) & (np.diff(now.offsets) >= _FEWEST_SAMPLED)
        rules = [self._rules(back, growth) for back in range(2)]
        nearby = [
            epoch.near(self._communicator, position, own.radius, self._box_size)
            for epoch, own in zip(self._earlier, rules, strict=True)
        ]
        (last, last_keys), (older, older_keys) = self._threads.map(
            lambda back: self._match(now, is_traced, nearby[back], rules[back]), range(2)
        )
        remembered = Ragged({"key": keys, "position": position}, now.offsets, {"id": now.ids})
        self._earlier = [remembered, self._earlier[0]]
        self._growths = [growth, self._growths[0]]

        is_listed = last.is_listed > 0
        is_main = last.progenitor == last.main[last.halo]
        is_split = np.zeros(len(keys), bool)
        is_split[last.halo[~is_listed]] = True
        columns = {
            "IsAssociated": is_traced.view(np.uint8),
            "IsPotentialSplit": is_split.view(np.uint8),
            "MainProgenitor": last_keys[last.main],
            "MainProgenitorFrac": last.donated.astype(np.float32),
            "MainProgenitorMatch": last.matched.astype(np.float32),
            "MainProgenitorPrec": older_keys[older.main],
            "MainProgenitorPrecFrac": older.donated.astype(np.float32),
            "NumProgenitors": np.bincount(last.halo[is_listed], None, len(keys)).astype(np.int32),
            "Progenitors": last_keys[last.progenitor[is_listed]],
        }
        links = {"progenitor": last_keys[last.progenitor], "descendant": keys[last.halo]}
        return Associations(columns, {**links, "shared": last.shared, "is_main": is_main})

    def _rules(self, back: int, growth: float) -> MatchRules:
        """For the last epoch, 0, or the one before."""
        rules = (MatchRules(_RADIUS, 250, 2, 2.0), MatchRules(_RADIUS, 75, 0, 0.6))[back]
        if self._radius is not None:
            return rules._replace(radius=self._radius)
        factor = max(1.0, (growth - self._growths[back]) / _USUAL_GROWTH)
        return rules._replace(radius=_RADIUS * factor, nearest=round(rules.nearest * factor**3))

    def _match(
        self, now: Samples, is_traced: Array, near: Ragged, rules: MatchRules
    ) -> tuple[Matches, Array]:
        """The matches, and the keys that their rows stand for, ending in the -1 of row -1."""
        ids = read_only(near.members["id"])  # as `now`'s, so that `match` is compiled once
        before = Samples(near.heads["position"], near.offsets, ids, _NO_DENSITY)
        grid = Grid.of(before.position, self._box_size, rules.radius)
        return match(now, is_traced, before, grid, rules), np.append(near.heads["key"], -1)


def progenitor_offsets(associations: Columns) -> Array:
    """Where each halo's rows of `Progenitors` start, and lastly where they end."""
    return offsets_of(associations["NumProgenitors"])
