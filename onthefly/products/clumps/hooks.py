"""The hook that finds clumps at each epoch, follows them and their orphans, and writes it all."""

from dataclasses import dataclass

import numpy as np

from nbody.box import from_fixed_point, to_fixed_point
from nbody.hooks import BuiltInHook, HookState, State
from nbody.kernels.arrays import Array, Columns, read_only, take_rows
from nbody.parallel.hdf5 import Dataset, write_hdf5
from nbody.parallel.keyed_table import KeyedTable
from nbody.queries import Queries
from onthefly.io.columns import datasets_of
from onthefly.io.output import Output
from onthefly.products.catalog_cache import CatalogCache
from onthefly.products.clumps import histories
from onthefly.products.clumps.amr import Shape
from onthefly.products.clumps.phew import BoundClumps, PhewThresholds, Segmentation
from onthefly.products.clumps.regions import gather_regions
from onthefly.products.clumps.schema import CLUMP_COLUMNS, ORPHAN_COLUMNS, ClumpParameters
from onthefly.products.halos.hooks import member_datasets
from onthefly.products.halos.kinematics import measure_vmax, motions
from onthefly.products.trees.acacia import JUMPER, MERGER, Linker, Objects
from onthefly.products.trees.hooks import Links
from onthefly.products.trees.nested import NESTED, write_nested_trees
from onthefly.products.trees.nodes import SPINS, Nodes
from onthefly.products.trees.sussing import over_critical

_NODE_TYPES = NESTED | SPINS | {"branch": "i8", "inclusive_size": "u4"}
_PARTICLES_PER_SOUGHT = 8  # a rank's own, for each ID that it seeks at a time


@dataclass(frozen=True, eq=False)
class Clumps:
    """One rank's clumps at an epoch, which a hook finds in `state.products["clumps"]`.

    The ranks' rows in turn are the rows of the catalogue. A clump's hosts are on its rank.

    Attributes
    ----------
    columns, orphans : dict of ndarray
        The columns of `Run.clumps` and of `Run.orphans`.
    members : dict of ndarray
        `id`, `position` (in units of the box's side over 2³²), `velocity` (km/s) and `energy`.
    offsets : ndarray
        Clump i owns rows `offsets[i]` up to `offsets[i + 1]` of `members`.
    first_row : int
        The catalogue's row of this rank's first clump.
    """

    columns: Columns
    members: Columns
    offsets: Array
    first_row: int
    orphans: Columns
    links: Links

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the epoch's file."""
        clumps = {name: self.columns[name] for name in CLUMP_COLUMNS if name in self.columns}
        orphans = {name: self.orphans[name] for name in ORPHAN_COLUMNS if name in self.orphans}
        datasets = self.links.datasets() | datasets_of("Clumps", clumps, CLUMP_COLUMNS)
        return datasets | datasets_of("Orphans", orphans, ORPHAN_COLUMNS)


class ClumpFinder(BuiltInHook):
    """Provides "peaks": the `Segmentation` of this rank's regions."""

    provides = ("peaks",)

    def __init__(self, settings: ClumpParameters) -> None:
        self._settings = settings

    def on_epoch(self, state: State) -> None:
        settings = self._settings
        shape = Shape(round(state.box.particles_per_side), settings.levels)
        thresholds = PhewThresholds(
            settings.density_threshold,
            settings.saddle_threshold,
            settings.relevance_threshold,
            settings.min_particles,
        )
        leaves, particles, the_rest = gather_regions(
            state, shape, settings.refine_particles, thresholds.density
        )
        state.products["peaks"] = Segmentation(leaves, shape, particles, thresholds, state.threads)
        particles |= the_rest()


class ClumpTrees(BuiltInHook):
    """Provides "clumps". It unbinds and links together, since links decide who hosts whom."""

    stored_name = "ClumpTrees"
    needs = ("peaks",)
    provides = ("clumps",)

    def __init__(
        self, output: Output, settings: ClumpParameters, held: CatalogCache | None = None
    ) -> None:
        self._output = output
        self._held = held
        self._settings = settings

    def on_start(self, state: State) -> None:
        self._linker = Linker(state.communicator, self._settings.tracers, state.threads)
        more = histories.NODE_TYPES if self._settings.histories else {}
        self._nodes = Nodes(state.communicator, _NODE_TYPES | more, state.threads)

    def get_state(self) -> HookState:
        return {**self._linker.get_state(), **self._nodes.get_state()}

    def set_state(self, state: HookState) -> None:
        self._linker.set_state(state)
        self._nodes.set_state(state)

    def on_epoch(self, state: State) -> None:
        peaks: Segmentation = state.products["peaks"]
        gravity = state.box.gravity_per_particle / state.scale_factor
        strict = self._settings.unbinding == "strict"
        found = peaks.unbind(self._standing(peaks), state.box.size, gravity, strict)
        columns, members, offsets = found
        first_row = int(state.communicator.sum_below(len(offsets) - 1))
        rows = first_row + np.arange(len(offsets) - 1)
        columns |= _measure(state, found) | {"ClumpIndex": 10**12 * state.step + rows}

        sizes = columns["N_inclusive" if self._settings.masses == "inclusive" else "N"]
        objects = Objects(columns["ClumpIndex"], offsets, members["id"], -members["energy"], sizes)
        links = self._linker.link(objects)
        self._record(state, columns, links)
        if self._settings.members:
            columns["centre_of_mass"] = _centres_of_mass(state, found)
        columns["host"] = np.append(rows, -1)[columns["host"]]
        columns["main_halo"] = rows[columns["main_halo"]]
        orphans = self._orphans(state, members["id"], np.repeat(rows, np.diff(offsets)))
        if self._settings.histories:
            orphans |= histories.of_orphans(state, self._nodes.table, orphans, columns)
        columns, members = ({n: read_only(v) for n, v in t.items()} for t in (columns, members))
        state.products["clumps"] = Clumps(
            columns, members, offsets, first_row, orphans, Links(links)
        )
        if self._settings.enabled:
            attributes = self._output.attributes_at(state)
            datasets = state.products["clumps"].datasets()
            if self._held is not None:
                self._held.hold(state, "clumps", datasets)
            if self._settings.members:
                datasets |= member_datasets(state.communicator, "Clumps", members["id"], offsets)
            write_hdf5(
                state.communicator,
                self._output.epoch_file("clumps", state.redshift),
                datasets,
                attributes,
            )

    def on_finish(self, state: State) -> None:
        if self._settings.enabled:
            description = "PHEW clumps linked by their most bound particles with the ACACIA method"
            write_nested_trees(
                state, self._nodes, self._output, "clumps", description, self._settings.prune
            )

    def _standing(self, peaks: Segmentation) -> Array:
        """What decides which of two peaks hosts the other: its height, and what it was before."""
        if not self._settings.stable_hosts:
            return peaks.heights
        inherited = self._linker.inheritance(peaks.ids, peaks.owner, len(peaks.heights))
        standing: Array = peaks.heights * np.maximum(inherited, self._settings.min_particles)
        return standing

    def _record(self, state: State, columns: Columns, links: Columns) -> None:
        """Give the clumps their histories, and add them to the trees."""
        keys = columns["ClumpIndex"]
        main = take_rows(links, links["kind"] != MERGER)
        descendants = np.searchsorted(keys, main["descendant"])
        past = self._nodes.table.look_up(main["progenitor"], ["branch", "peak_size"])[1]
        peak = np.where(columns["host"] < 0, columns["N_inclusive"], columns["N"])
        peak[descendants] = np.maximum(peak[descendants], past["peak_size"])
        columns["peak_mass"] = peak * state.box.particle_mass
        columns["branch"], columns["main_progenitor"] = keys.copy(), np.full(len(keys), -1)
        columns["is_jumper"] = np.zeros(len(keys), bool)
        columns["branch"][descendants], columns["main_progenitor"][descendants] = (
            past["branch"],
            main["progenitor"],
        )
        columns["is_jumper"][descendants] = main["kind"] == JUMPER
        density = over_critical(state.cosmology, state.redshift, self._settings.density_threshold)
        nodes = {
            "key": keys,
            "size": columns["N"],
            "inclusive_size": columns["N_inclusive"],
            "peak_size": peak,
            "overdensity": np.full(len(keys), density, np.float32),
            "host": np.append(keys, -1)[columns["host"]],
            "main_halo": keys[columns["main_halo"]],
        }
        if self._settings.histories:
            nodes |= histories.carry(
                state, self._nodes.table, columns, descendants, main["progenitor"]
            )
        self._nodes.add_epoch(state.redshift, columns | nodes, links)

    def _orphans(self, state: State, member_ids: Array, member_rows: Array) -> Columns:
        """The orphans among this rank's particles. Those that have expired are dropped for good."""
        here = _own_among(state, self._linker.orphans.rows["key"])
        marks = self._linker.orphans.look_up(here["id"])[1]
        past = self._nodes.table.look_up(marks["object"], ["branch", "peak_size", "epoch"])[1]
        orphans = {
            "id": here["id"],
            "position": from_fixed_point(here["position"], state.box.size, np.float32),
            "velocity": here["velocity"],
            "host": np.full(len(here["id"]), -1),
            "progenitor": marks["object"],
            "epochs_lost": len(self._nodes.redshifts) - 1 - past["epoch"],
            "peak_mass": past["peak_size"] * state.box.particle_mass,
            "branch": past["branch"],
        }
        held = self._linker.orphans.look_up(member_ids, [])[0]
        holders = KeyedTable(
            state.communicator, {"key": member_ids[held], "row": member_rows[held]}
        )
        has_host, hosts = holders.look_up(orphans["id"])
        orphans["host"][has_host] = hosts["row"]
        has_expired = orphans["epochs_lost"] > (self._settings.orphan_epochs or np.inf)
        self._linker.orphans.remove(orphans["id"][has_expired])
        return take_rows(orphans, ~has_expired)


def _own_among(state: State, ids: Array) -> Columns:
    """This rank's particles that have one of any rank's `ids`, in canonical order. Collective."""
    communicator = state.communicator
    queries = Queries(state)
    sought = int(communicator.sum(len(ids))) * communicator.size
    rounds = -(-_PARTICLES_PER_SOUGHT * sought // state.box.particle_count)
    found = [np.empty(0, np.int64)]
    for part in np.array_split(ids, rounds) if rounds else ():
        rows = queries.rows_among(np.sort(communicator.gather_rows(part)))
        found.append(queries.memory.download(rows))
    rows = queries.memory.upload(np.sort(np.concatenate(found)))
    return queries.fetch(rows, ("id", "position", "velocity"))


def _centres_of_mass(state: State, found: BoundClumps) -> Array:
    columns, members, offsets = found
    peaks = to_fixed_point(columns["position"], state.box.size)
    sizes = np.diff(offsets)
    about = (members["position"] - np.repeat(peaks, sizes, axis=0)).view(np.int32)
    means = np.add.reduceat(about, offsets[:-1], dtype=np.int64) // sizes[:, None]
    return from_fixed_point((peaks + means).astype(np.uint32), state.box.size, np.float32)


def _measure(state: State, found: BoundClumps) -> Columns:
    columns, members, offsets = found
    centres = to_fixed_point(columns["position"], state.box.size)
    momenta, dispersions = motions(state, members, offsets, centres, columns["velocity"])
    owner = np.repeat(np.arange(len(centres)), np.diff(offsets))
    least = np.minimum.reduceat(members["energy"], offsets[:-1])
    is_least = members["energy"] == least[owner]
    most_bound = np.full(len(centres), np.iinfo(np.uint64).max, np.uint64)
    np.minimum.at(most_bound, owner[is_least], members["id"][is_least])
    return {
        "vcirc_max": measure_vmax(state, members["position"], offsets, centres),
        "sigmav3d": dispersions,
        "angular_momentum": momenta,
        "most_bound_id": most_bound,
    }
