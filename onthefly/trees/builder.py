"""The hook that links halos at each epoch and writes their trees at the end."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array, Columns
from nbody.hooks import Hook, HookState, State
from nbody.parallel.files import Dataset, described
from onthefly.halos.finder import Halos
from onthefly.output import Output
from onthefly.parameters.products import TreeParameters
from onthefly.trees.forest import assemble
from onthefly.trees.linker import Linker, Objects
from onthefly.trees.nodes import Nodes
from onthefly.trees.sussing import Forest, over_critical, write_sussing

_LINK_COLUMNS = {
    "progenitor": described("1", "HaloIndex or ClumpIndex of the earlier object"),
    "descendant": described("1", "The same of the object of this epoch"),
    "kind": described("1", "0 main, 1 merger, 2 main across skipped epochs (cancels a merger)"),
    "shared": described("particles", "The progenitor's tracers that are in the descendant"),
}
_DESCRIPTIONS = {
    "tracers": "CompaSO L1 halos linked by tracer particles with the ACACIA method",
    "associations": "CompaSO L1 halos linked by AbacusSummit's associations",
}


@dataclass(frozen=True, eq=False)
class Links:
    """The links that end in this rank's objects of one epoch."""

    columns: Columns

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return {
            f"Links/{name}": Dataset(self.columns[name], description)
            for name, description in _LINK_COLUMNS.items()
        }


def halo_nodes(halos: Mapping[str, Array], overdensity: float) -> Columns:
    """What a tree keeps of a catalogue's halos. `overdensity` is over the critical density."""
    return {
        "key": halos["HaloIndex"],
        "size": halos["N"],
        "overdensity": np.full(len(halos["N"]), overdensity, np.float32),
        "position": halos["x_L2com"],
        "velocity": halos["v_L2com"],
        "vcirc_max": halos["vcirc_max_L2com"],
    }


class TreeBuilder(Hook):
    """Provides "links"."""

    provides = ("links",)

    def __init__(self, output: Output, settings: TreeParameters) -> None:
        self.needs = ("halos",) if settings.links == "tracers" else ("halos", "associations")
        self._output = output
        self._settings = settings

    def on_start(self, state: State) -> None:
        self._linker = Linker(state.communicator, self._settings.tracers)
        self._nodes = Nodes(state.communicator, {})

    def get_state(self) -> HookState:
        return {**self._linker.get_state(), **self._nodes.get_state()}

    def set_state(self, state: HookState) -> None:
        self._linker.set_state(state)
        self._nodes.set_state(state)

    def on_epoch(self, state: State) -> None:
        halos: Halos = state.products["halos"]
        if "associations" in self.needs:
            links = state.products["associations"].tree_links(state.communicator)
        else:
            tracers = halos.members["id"], halos.members["density"]
            links = self._linker.link(Objects(halos.columns["HaloIndex"], halos.offsets, *tracers))
        density = over_critical(
            state.cosmology, state.redshift, halos.thresholds.l1.enclosed_density
        )
        self._nodes.add_epoch(state.redshift, halo_nodes(halos.columns, density), links)
        state.products["links"] = Links(links)

    def on_finish(self, state: State) -> None:
        settings, redshifts = self._settings, self._nodes.redshifts
        last = len(redshifts) - 1 if settings.prune else None
        nodes, pointers = assemble(state.communicator, self._nodes.table.rows, last)
        forest = Forest(nodes, pointers, redshifts, _DESCRIPTIONS[settings.links])
        write_sussing(self._output.trees("halos"), state, forest, self._output.attributes)
