"""The hook that finds clumps at each epoch, follows them and their orphans, and writes it all."""

from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array, Columns, read_only, take_rows
from nbody.box import from_fixed_point, to_fixed_point
from nbody.hooks import Hook, HookState, State
from nbody.parallel.files import Dataset, described, write_hdf5
from nbody.parallel.table import KeyedTable
from onthefly.clumps.finder import Found, Segmentation, Thresholds
from onthefly.clumps.mesh import Shape
from onthefly.clumps.regions import gather_regions
from onthefly.halos.kinematics import greatest_circular_speeds, motions
from onthefly.output import Output
from onthefly.parameters.products import ClumpParameters
from onthefly.trees.builder import Links
from onthefly.trees.forest import assemble
from onthefly.trees.linker import JUMPER, MERGER, Linker, Objects
from onthefly.trees.nodes import Nodes
from onthefly.trees.spatial import spatial_pointers
from onthefly.trees.sussing import Forest, over_critical, write_sussing

_NODE_TYPES = {
    "host": "i8",
    "main_halo": "i8",
    "branch": "i8",
    "inclusive_size": "u4",
    "peak_size": "u4",
}
_PEAK = "The greatest mass along the main branch: inclusive as a main halo, bound as a subhalo"
_BRANCH = described("1", "ClumpIndex of the first clump of the main branch, which names a galaxy")
CLUMP_COLUMNS = {
    "ClumpIndex": described("1", "1e12 * step + row"),
    "N": described("particles", "Members, without subhalos; bound ones only, in a subhalo"),
    "N_inclusive": described("particles", "All inside the boundary, with subhalos, bound or not"),
    "position": described("Mpc/h", "Comoving position of the density peak"),
    "velocity": described("km/s", "Mean of the bound members; of N_inclusive, for a main halo"),
    "host": described("1", "Row of the direct host, or -1"),
    "main_halo": described("1", "Row of the outermost host, or the clump's own"),
    "level": described("1", "The round of merging in which it became a subhalo; 0 if it is none"),
    "peak_density": described("mean density", "Density of the peak's cell"),
    "relevance": described("1", "peak_density over the highest saddle, or over the threshold"),
    "vcirc_max": described("km/s", "Greatest circular speed of the members about the peak"),
    "sigmav3d": described("km/s", "Rms speed of the members"),
    "angular_momentum": described("km Mpc / (s h)", "Of the members, per unit mass; proper"),
    "most_bound_id": described("1", "ID of the member of least energy"),
    "main_progenitor": described("1", "ClumpIndex of the main progenitor, or -1"),
    "is_jumper": described("1", "The main progenitor is from before the previous epoch"),
    "peak_mass": described("Msun/h", _PEAK),
    "branch": _BRANCH,
}
ORPHAN_COLUMNS = {
    "id": described("1", "ID of the particle: the most bound of a clump that merged"),
    "position": described("Mpc/h", "Comoving position"),
    "velocity": described("km/s", "Peculiar velocity"),
    "host": described("1", "Row of the clump that holds the particle, or -1"),
    "progenitor": described("1", "ClumpIndex of the clump when it was last seen"),
    "epochs_lost": described("1", "Epochs since then"),
    "peak_mass": described("Msun/h", _PEAK),
    "branch": _BRANCH,
}


@dataclass(frozen=True, eq=False)
class Clumps:
    """This rank's clumps and orphans at one epoch; the ranks' rows in turn are the catalogue's.

    Clump i owns rows `offsets[i]` up to `offsets[i + 1]` of `members`, whose columns are `id`,
    `position` (fixed point), `velocity` and `energy`. A clump's hosts are on its rank.
    """

    columns: Columns
    members: Columns
    offsets: Array
    first_row: int
    orphans: Columns
    links: Links

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the epoch's file."""
        tables = ("Clumps", self.columns, CLUMP_COLUMNS), ("Orphans", self.orphans, ORPHAN_COLUMNS)
        return self.links.datasets() | {
            f"{group}/{name}": Dataset(columns[name], description)
            for group, columns, descriptions in tables
            for name, description in descriptions.items()
        }


class ClumpFinder(Hook):
    """Provides "peaks": the `Segmentation` of this rank's regions."""

    provides = ("peaks",)

    def __init__(self, settings: ClumpParameters) -> None:
        self._settings = settings

    def on_epoch(self, state: State) -> None:
        settings = self._settings
        shape = Shape(round(state.box.particles_per_side), settings.levels)
        thresholds = Thresholds(
            settings.density_threshold,
            settings.saddle_threshold,
            settings.relevance_threshold,
            settings.min_particles,
        )
        leaves, particles = gather_regions(
            state, shape, settings.refine_particles, thresholds.density
        )
        state.products["peaks"] = Segmentation(leaves, shape, particles, thresholds)


class ClumpTrees(Hook):
    """Provides "clumps". It unbinds and links together, since links decide who hosts whom."""

    needs = ("peaks",)
    provides = ("clumps",)

    def __init__(self, output: Output, settings: ClumpParameters) -> None:
        self._output = output
        self._settings = settings

    def on_start(self, state: State) -> None:
        self._linker = Linker(state.communicator, self._settings.tracers)
        self._nodes = Nodes(state.communicator, _NODE_TYPES)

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
        columns["host"] = np.append(rows, -1)[columns["host"]]
        columns["main_halo"] = rows[columns["main_halo"]]
        orphans = self._orphans(state, members["id"], np.repeat(rows, np.diff(offsets)))
        columns, members = ({n: read_only(v) for n, v in t.items()} for t in (columns, members))
        state.products["clumps"] = Clumps(
            columns, members, offsets, first_row, orphans, Links(links)
        )
        if self._settings.enabled:
            attributes = self._output.attributes_at(state)
            datasets = state.products["clumps"].datasets()
            write_hdf5(
                state.communicator,
                self._output.epoch_file("clumps", state.redshift),
                datasets,
                attributes,
            )

    def on_finish(self, state: State) -> None:
        if not self._settings.enabled:
            return
        table, redshifts = self._nodes.table, self._nodes.redshifts
        last = len(redshifts) - 1 if self._settings.prune else None
        nodes, pointers = assemble(state.communicator, table.rows, last)
        pointers |= spatial_pointers(state.communicator, nodes, table)
        description = "PHEW clumps linked by their most bound particles with the ACACIA method"
        forest = Forest(nodes, pointers, redshifts, description)
        write_sussing(self._output.trees("clumps"), state, forest, self._output.attributes)

    def _standing(self, peaks: Segmentation) -> Array:
        """What decides which of two peaks hosts the other: its height, and what it was before."""
        if not self._settings.stable_hosts:
            return peaks.heights
        inherited = self._linker.inheritance(peaks.ids, peaks.owner, len(peaks.heights))
        standing: Array = peaks.heights * np.maximum(inherited, self._settings.min_particles)
        return standing

    def _record(self, state: State, columns: Columns, links: Columns) -> None:
        """Give the clumps their histories, and add them to the trees."""
        keys, main = columns["ClumpIndex"], take_rows(links, links["kind"] != MERGER)
        heirs = np.searchsorted(keys, main["descendant"])
        past = self._nodes.table.look_up(main["progenitor"], ["branch", "peak_size"])[1]
        peak = np.where(columns["host"] < 0, columns["N_inclusive"], columns["N"])
        peak[heirs] = np.maximum(peak[heirs], past["peak_size"])
        columns["peak_mass"] = peak * state.box.particle_mass
        columns["branch"], columns["main_progenitor"] = keys.copy(), np.full(len(keys), -1)
        columns["is_jumper"] = np.zeros(len(keys), bool)
        columns["branch"][heirs], columns["main_progenitor"][heirs] = (
            past["branch"],
            main["progenitor"],
        )
        columns["is_jumper"][heirs] = main["kind"] == JUMPER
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
        self._nodes.add_epoch(state.redshift, columns | nodes, links)

    def _orphans(self, state: State, member_ids: Array, member_rows: Array) -> Columns:
        """The orphans among this rank's particles. Those that have expired are dropped for good."""
        is_orphan, marks = self._linker.orphans.look_up(state.ids)
        past = self._nodes.table.look_up(marks["object"], ["branch", "peak_size", "epoch"])[1]
        rows = np.flatnonzero(is_orphan)
        orphans = {
            "id": state.ids[rows],
            "position": from_fixed_point(state.fixed_positions[rows], state.box.size, np.float32),
            "velocity": state.velocities_of(rows),
            "host": np.full(len(rows), -1),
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


def _measure(state: State, found: Found) -> Columns:
    columns, members, offsets = found
    centres = to_fixed_point(columns["position"], state.box.size)
    momenta, dispersions = motions(state, members, offsets, centres, columns["velocity"])
    owner = np.repeat(np.arange(len(centres)), np.diff(offsets))
    least = np.minimum.reduceat(members["energy"], offsets[:-1])
    is_least = members["energy"] == least[owner]
    most_bound = np.full(len(centres), np.iinfo(np.uint64).max, np.uint64)
    np.minimum.at(most_bound, owner[is_least], members["id"][is_least])
    return {
        "vcirc_max": greatest_circular_speeds(state, members["position"], offsets, centres),
        "sigmav3d": dispersions,
        "angular_momentum": momenta,
        "most_bound_id": most_bound,
    }
