"""The hooks that associate and clean each epoch's halos."""

import numpy as np

from nbody.hook_calls import TrailingHook
from nbody.hooks import HookState, State
from nbody.kernels.random import hash_bound
from nbody.parallel.ragged import Ragged
from onthefly.products.associations.associator import Associator
from onthefly.products.associations.cleaner import Cleaner, CleaningRules
from onthefly.products.halos.hooks import Halos


class HaloAssociations(TrailingHook):
    """Provides "associations", from the halos' members in subsamples A and B."""

    stored_name = "HaloAssociations"
    needs = ("halos",)
    provides = ("associations",)

    def __init__(self, fractions: tuple[float, float], radius: float | None) -> None:
        self._fractions = fractions
        self._radius = radius

    def on_start(self, state: State) -> None:
        self._associator = Associator(
            state.communicator, state.box.size, self._radius, state.threads
        )

    def get_state(self) -> HookState:
        return self._associator.get_state()

    def set_state(self, state: HookState) -> None:
        self._associator.set_state(state)

    def begin_epoch(self, state: State) -> Ragged:
        halos: Halos = state.products["halos"]
        columns = halos.columns
        heads = {"key": columns["HaloIndex"], "position": columns["x_L2com"], "N": columns["N"]}
        rows, members = halos.members.sampled(hash_bound(sum(self._fractions)))
        sampled = {name: members[name] for name in ("id", "density")}
        return Ragged(heads, np.searchsorted(rows, halos.offsets), sampled)

    def finish_epoch(self, state: State, taken: Ragged) -> None:
        growth = state.cosmology.growth(a=state.scale_factor).first
        state.products["associations"] = self._associator.associate(taken, growth)


class HaloCleaning(TrailingHook):
    """Provides "cleaning"."""

    stored_name = "HaloCleaning"
    provides = ("cleaning",)

    def __init__(self, rules: CleaningRules, with_subsamples: bool) -> None:
        self.needs = ("halos", "associations", *["subsamples"] * with_subsamples)
        self._rules = rules

    def on_start(self, state: State) -> None:
        self._cleaner = Cleaner(state.communicator, state.box.size, self._rules)

    def get_state(self) -> HookState:
        return self._cleaner.get_state()

    def set_state(self, state: HookState) -> None:
        self._cleaner.set_state(state)

    def finish_epoch(self, state: State, taken: None) -> None:
        halos = state.products["halos"].columns
        if "subsamples" in self.needs:
            halos = halos | state.products["subsamples"].halo_columns
        associations = state.products["associations"].columns
        state.products["cleaning"] = self._cleaner.clean(state.redshift, halos, associations)
