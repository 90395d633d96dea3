"""The hook that follows subhalos, at epochs and between, and writes their trees."""

import math
from dataclasses import dataclass

import numpy as np

from nbody.box import from_fixed_point
from nbody.hooks import BuiltInHook, HookState, State
from nbody.kernels.arrays import Array, Columns, offsets_of, read_only, take_rows
from nbody.kernels.hashing import as_keys, rows_of
from nbody.parallel.hdf5 import Dataset
from nbody.queries import Queries
from onthefly.io.columns import datasets_of
from onthefly.products.context import Context, softening_of
from onthefly.products.halos.hooks import Halos, member_datasets
from onthefly.products.halos.kinematics import motions
from onthefly.products.halos.l0_groups import Groups, gather_groups
from onthefly.products.halos.product import compaso_settings
from onthefly.products.halos.thresholds import Thresholds
from onthefly.products.subhalos.hbt import Followed, Tracker
from onthefly.products.subhalos.schema import EVENT_COLUMNS, SUBHALO_COLUMNS
from onthefly.products.trees.acacia import MAIN, MERGER, by_descendant
from onthefly.products.trees.hooks import Links
from onthefly.products.trees.nested import NESTED, write_nested_trees
from onthefly.products.trees.nodes import SPINS, Nodes
from onthefly.products.trees.sussing import over_critical

_EARLIEST = 15.0  # the redshift before which only epochs are searched
_DESCRIPTION = "Subhalos followed by their own particles, with the method of HBT+"


@dataclass(frozen=True, eq=False)
class Subhalos:
    """One rank's subhalos and orphans, which a hook finds in `state.products["subhalos"]`.

    The ranks' rows in turn are the rows of the catalogue. A subhalo's hosts are on its rank.

    Attributes
    ----------
    columns : dict of ndarray
        The columns of `Run.subhalos`.
    members : dict of ndarray
        `id`, `position` (in units of the box's side over 2³²) and `velocity` (km/s), most bound
        first.
    offsets : ndarray
        Subhalo i owns rows `offsets[i]` up to `offsets[i + 1]` of `members`.
    first_row : int
        The catalogue's row of this rank's first subhalo.
    """

    columns: Columns
    members: Columns
    offsets: Array
    first_row: int
    links: Links
    _listed: dict[str, Dataset]

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the epoch's file."""
        stored = {name: self.columns[name] for name in SUBHALO_COLUMNS}
        return (
            self.links.datasets() | datasets_of("Subhalos", stored, SUBHALO_COLUMNS) | self._listed
        )


class SubhaloTrees(BuiltInHook):
    """Provides "subhalos"."""

    stored_name = "SubhaloTrees"
    needs = ("halos",)
    provides = ("subhalos",)

    def __init__(self, context: Context) -> None:
        self._context = context
        self._settings = context.parameters.subhalos

    def on_start(self, state: State) -> None:
        softening = softening_of(self._context.parameters)
        self._tracker = Tracker(state.communicator, softening, self._settings)
        self._nodes = Nodes(state.communicator, NESTED | SPINS, state.threads)
        self._last = state.redshift

    def get_state(self) -> HookState:
        return {**self._tracker.get_state(), **self._nodes.get_state(), "last": self._last}

    def set_state(self, state: HookState) -> None:
        self._tracker.set_state(state)
        self._nodes.set_state(state)
        self._last = state["last"]

    def on_step(self, state: State) -> None:
        schedule = self._context.parameters.output
        interval = self._settings.interval
        now = state.redshift
        # Only the next stop may count: a run that is extended later must have done the same.
        stop = max(z for z in schedule.redshifts + schedule.snapshots if z <= now)
        is_epoch_near = stop in schedule.redshifts and _span(now, stop) < interval / 2
        if now <= _EARLIEST and _span(self._last, now) >= interval and not is_epoch_near:
            self._follow(state, None)

    def on_epoch(self, state: State) -> None:
        followed = self._follow(state, state.products.pop("groups", None))
        columns = _columns(state, followed)
        links = self._record(state, followed, columns)
        is_seen = ~followed.heads["has_sunk"]
        columns = {name: read_only(values) for name, values in take_rows(columns, is_seen).items()}
        members = {name: read_only(values) for name, values in followed.members.items()}
        first_row = int(state.communicator.sum_below(int(is_seen.sum())))
        offsets = offsets_of(columns["N"])
        listed = {}
        if self._settings.members:
            listed = member_datasets(state.communicator, "Subhalos", members["id"], offsets)
        found = Subhalos(columns, members, offsets, first_row, Links(links), listed)
        state.products["subhalos"] = found

    def on_finish(self, state: State) -> None:
        if self._settings.enabled:
            write_nested_trees(
                state,
                self._nodes,
                self._context.output,
                "subhalos",
                _DESCRIPTION,
                self._settings.prune,
            )

    def _thresholds(self, state: State) -> Thresholds:
        choices = compaso_settings(self._context.parameters)
        return Thresholds.at(state.cosmology.omega_m, state.redshift, choices)

    def _follow(self, state: State, groups: Groups | None) -> Followed:
        if groups is None:
            limits = self._thresholds(state)
            density = Queries(state).density(limits.l1.kernel_radius * state.box.spacing)
            fewest = self._settings.min_particles
            groups = gather_groups(state, density, limits, fewest)
            del density
        self._last = state.redshift
        return self._tracker.follow(state, groups)

    def _record(self, state: State, followed: Followed, columns: Columns) -> Columns:
        """Add the subhalos and orphans to the trees, and return the links that end in them.

        A merger is final, since a `HaloHook` has acted on it. An orphan that has a halo again after
        that starts a new branch of the trees.
        """
        heads = followed.heads
        now = followed.now
        keys = columns["SubhaloIndex"]
        is_resolved = heads["size"] > 0
        target = np.where(now["holder"] >= 0, now["holder"], now["host"])
        has_left = ~heads["is_linked"] & ((heads["node"] >= 0) | (heads["merged_into"] >= 0))
        merges = ~has_left & (heads["has_sunk"] | (columns["has_merged"] & (target >= 0)))
        is_node = is_resolved | ~(has_left | merges)
        heads["merged_into"][merges] = np.append(heads["branch"], -1)[target[merges]]
        heads["merged_into"][is_node] = -1
        columns |= {"is_in_trees": is_node, "merged_into": heads["merged_into"].copy()}
        links = {
            "progenitor": heads["node"],
            "descendant": np.where(is_node, keys, np.append(keys, -1)[target]),
            "kind": np.where(is_node, MAIN, MERGER).astype(np.uint8),
            "merger_redshift": np.where(is_node, np.nan, heads["merger_redshift"]),
        }
        links = by_descendant(take_rows(links, heads["is_linked"] & (links["descendant"] >= 0)))
        heads["node"] = np.where(is_node, keys, heads["node"])
        heads["is_linked"] = is_node
        density = over_critical(state.cosmology, state.redshift, self._thresholds(state).l0_density)
        nodes = {
            "key": keys,
            "row": now["row"],
            "size": heads["size"],
            "peak_size": heads["peak_size"],
            "overdensity": np.full(len(keys), density, np.float32),
            "host": np.append(keys, -1)[now["host"]],
            "main_halo": keys[now["main_halo"]],
        }
        self._nodes.add_epoch(state.redshift, take_rows(columns | nodes, is_node), links)
        return links


def _span(earlier: float, later: float) -> float:
    return math.log((1 + earlier) / (1 + later))


def _columns(state: State, followed: Followed) -> Columns:
    """Those of the catalogue, with the tracks that have sunk still among them."""
    heads = followed.heads
    now = followed.now
    mass = state.box.particle_mass
    rows = now["row"]
    is_resolved = heads["size"] > 0
    spins = np.zeros((len(rows), 3), np.float32)
    dispersions = np.zeros(len(rows), np.float32)
    offsets = offsets_of(heads["size"][is_resolved])
    spins[is_resolved], dispersions[is_resolved] = motions(
        state, followed.members, offsets, now["position"][is_resolved], now["velocity"][is_resolved]
    )
    return {
        "SubhaloIndex": 10**12 * state.step + rows,
        "N": heads["size"],
        "position": from_fixed_point(now["position"], state.box.size, np.float32),
        "host": np.append(rows, -1)[now["host"]],
        "main_halo": rows[now["main_halo"]],
        "halo_row": np.where(now["is_grouped"], _halo_rows(state.products["halos"], now["id"]), -1),
        "most_bound_id": now["id"],
        "sigmav3d": dispersions,
        "angular_momentum": spins,
        "virial_mass": now["virial_size"] * mass,
        "peak_mass": heads["peak_size"] * mass,
        "peak_virial_mass": heads["peak_virial_size"] * mass,
        "has_merged": ~is_resolved
        & (heads["merger_time"] <= state.cosmology.age(a=state.scale_factor)),
        **{name: now[name] for name in ("velocity", "vcirc_max")},
        **{name: heads[name] for name in ("branch", "peak_vcirc_max", "last_central_redshift")},
        **{name: heads[name] for name in EVENT_COLUMNS},
    }


def _halo_rows(halos: Halos, ids: Array) -> Array:
    """A group's halos are on the same rank as its subhalos."""
    places = rows_of(as_keys(halos.members.fetch("id")), as_keys(ids))
    rows = halos.first_row + np.searchsorted(halos.offsets, places, "right") - 1
    return np.where(places >= 0, rows, -1)
