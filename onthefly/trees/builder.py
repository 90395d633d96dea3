"""The hook that links halos at each epoch and writes their trees at the end."""

from dataclasses import dataclass

import numpy as np

from nbody.arrays import Columns
from nbody.hooks import Hook, HookState, State
from nbody.parallel.files import Dataset, described
from nbody.parallel.table import KeyedTable
from onthefly.halos.finder import Halos
from onthefly.output import Output
from onthefly.trees.forest import assemble
from onthefly.trees.linker import MERGER, Linker, Objects
from onthefly.trees.sussing import write_sussing

_LINK_COLUMNS = {
    "progenitor": described("1", "HaloIndex of the earlier halo"),
    "descendant": described("1", "HaloIndex of the halo of this epoch"),
    "kind": described("1", "0 main, 1 merger, 2 main across skipped epochs (cancels a merger)"),
    "shared": described("particles", "The progenitor's tracers that are in the descendant"),
}
_NODE_TYPES = {
    "key": "i8", "descendant": "i8", "is_main": "?", "epoch": "i4", "row": "i8", "size": "u4",
    "overdensity": "f4", "position": "3f4", "velocity": "3f4", "vcirc_max": "f4",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Links:
    """The links that end in this rank's halos of one epoch."""

    columns: Columns

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return {
            f"Links/{name}": Dataset(values, _LINK_COLUMNS[name])
            for name, values in self.columns.items()
        }


class TreeBuilder(Hook):
    """Provides "links", and keeps each halo's node on the home rank of its HaloIndex."""

    needs = ("halos",)
    provides = ("links",)

    def __init__(self, output: Output, tracer_count: int) -> None:
        self._output = output
        self._tracer_count = tracer_count

    def on_start(self, state: State) -> None:
        self._communicator = state.communicator
        self._linker = Linker(state.communicator, self._tracer_count)
        no_nodes = {name: np.empty(0, kind) for name, kind in _NODE_TYPES.items()}
        self._nodes = KeyedTable(state.communicator, no_nodes)
        self._redshifts: list[float] = []

    def get_state(self) -> HookState:
        return {**self._linker.get_state(), "nodes": self._nodes.rows, "epochs": self._redshifts}

    def set_state(self, state: HookState) -> None:
        self._linker.set_state(state)
        self._nodes = KeyedTable(self._communicator, state["nodes"])
        self._redshifts = state["epochs"]

    def on_epoch(self, state: State) -> None:
        halos: Halos = state.products["halos"]
        keys, members = halos.columns["HaloIndex"], halos.members
        links = self._linker.link(Objects(keys, halos.offsets, members["id"], members["density"]))
        self._nodes.update(links["progenitor"], "descendant", links["descendant"])
        self._nodes.update(links["progenitor"], "is_main", links["kind"] != MERGER)
        self._nodes.insert(self._new_nodes(state, halos))
        self._redshifts.append(state.redshift)
        state.products["links"] = Links(links)

    def on_finish(self, state: State) -> None:
        nodes, pointers = assemble(state.communicator, self._nodes.rows)
        redshifts, attributes = np.array(self._redshifts), self._output.attributes
        write_sussing(self._output.trees, state, nodes, pointers, redshifts, attributes)

    def _new_nodes(self, state: State, halos: Halos) -> Columns:
        cosmology, columns, count = state.cosmology, halos.columns, len(halos.offsets) - 1
        clustering = cosmology.omega_particles / cosmology.omega_m
        mean_over_critical = clustering * cosmology.matter_fraction(state.scale_factor)
        overdensity = halos.thresholds.l1.enclosed_density * mean_over_critical
        return {
            "key": columns["HaloIndex"],
            "descendant": np.full(count, -1),
            "is_main": np.zeros(count, bool),
            "epoch": np.full(count, len(self._redshifts), np.int32),
            "row": halos.first_row + np.arange(count),
            "size": columns["N"],
            "overdensity": np.full(count, overdensity, np.float32),
            "position": columns["x_L2com"],
            "velocity": columns["v_L2com"],
            "vcirc_max": columns["vcirc_max_L2com"],
        }
