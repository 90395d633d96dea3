"""The hook that links halos at each epoch and writes their trees at the end."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nbody.hook_calls import TrailingHook
from nbody.hooks import HookState, State
from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import Dataset
from onthefly.io.columns import datasets_of
from onthefly.io.output import Output
from onthefly.products.declaration import HALO_TREES, TreeSource
from onthefly.products.halos.hooks import Halos
from onthefly.products.trees.acacia import Objects
from onthefly.products.trees.forest import assemble
from onthefly.products.trees.nodes import SPINS, Nodes
from onthefly.products.trees.schema import LINK_COLUMNS, TreeParameters
from onthefly.products.trees.sussing import Forest, over_critical, write_sussing
from onthefly.products.trees.tracers import HaloLinker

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
        stored = {name: self.columns[name] for name in LINK_COLUMNS if name in self.columns}
        return datasets_of("Links", stored, LINK_COLUMNS)


def halo_nodes(
    halos: Mapping[str, Array], overdensity: float, source: TreeSource = HALO_TREES
) -> Columns:
    """What a tree keeps of a catalogue's halos. `overdensity` is over the critical density."""
    nodes = {name: halos[column] for name, column in source.nodes.items()}
    nodes |= {name: halos[name] for name in SPINS if name in halos}
    return nodes | {"overdensity": np.full(len(nodes["key"]), overdensity, np.float32)}


class TreeBuilder(TrailingHook):
    """Provides "links"."""

    stored_name = "TreeBuilder"
    provides = ("links",)

    def __init__(self, output: Output, settings: TreeParameters, has_spins: bool) -> None:
        self.needs: tuple[str, ...] = (
            ("halos",) if settings.links == "tracers" else ("halos", "associations")
        )
        self.needs += ("structure",) * has_spins
        self._output = output
        self._settings = settings

    def on_start(self, state: State) -> None:
        self._linker = HaloLinker(state.communicator, self._settings.tracers, state.threads)
        self._nodes = Nodes(
            state.communicator, SPINS if "structure" in self.needs else {}, state.threads
        )

    def get_state(self) -> HookState:
        return {**self._linker.get_state(), **self._nodes.get_state()}

    def set_state(self, state: HookState) -> None:
        self._linker.set_state(state)
        self._nodes.set_state(state)

    def on_step(self, state: State) -> None:
        if "associations" not in self.needs:
            self._linker.flag_tracers(state)

    def begin_epoch(self, state: State) -> Objects | None:
        if "associations" in self.needs:
            return None
        return self._linker.objects_of(state, state.products["halos"])

    def finish_epoch(self, state: State, taken: Objects | None) -> None:
        halos: Halos = state.products["halos"]
        if taken is None:
            links = state.products["associations"].tree_links(state.communicator)
        else:
            links = self._linker.link(taken)
        density = over_critical(
            state.cosmology, state.redshift, halos.thresholds.l1.enclosed_density
        )
        more = state.products["structure"].columns if "structure" in self.needs else {}
        self._nodes.add_epoch(state.redshift, halo_nodes(halos.columns | more, density), links)
        state.products["links"] = Links(links)

    def on_finish(self, state: State) -> None:
        settings = self._settings
        redshifts = self._nodes.redshifts
        last = len(redshifts) - 1 if settings.prune else None
        nodes, pointers = assemble(state.communicator, self._nodes.table.rows, last)
        forest = Forest(nodes, pointers, redshifts, _DESCRIPTIONS[settings.links])
        write_sussing(self._output.trees("halos"), state, forest, self._output.attributes)
