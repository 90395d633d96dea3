"""The hook that links the same peaks again with the ACACIA paper's other settings."""

import dataclasses
from pathlib import Path

from nbody.hooks import Hook, HookState, State
from onthefly.config.schema import Parameters
from onthefly.io.output import Output
from onthefly.products.clumps.hooks import ClumpTrees

VARIANTS: dict[str, dict[str, object]] = {
    "1 tracer": {"tracers": 1},
    "10 tracers": {"tracers": 10},
    "1000 tracers": {"tracers": 1000},
    "loose": {"unbinding": "loose"},
}


def folder_of(directory: Path, variant: str) -> Path:
    """Where a variant's clumps and trees go, in a run's directory."""
    return directory / "variants" / variant.replace(" ", "-")


class TreeVariants(Hook):
    """Writes clumps and trees for each of `VARIANTS`."""

    needs = ("peaks",)

    def __init__(self, parameters: Parameters) -> None:
        self._trees = {}
        for name, keys in VARIANTS.items():
            folder = folder_of(Path(parameters.output.directory), name)
            own = parameters.changed(
                clumps=keys | {"enabled": True, "histories": False},
                output={"directory": str(folder)},
            )
            self._trees[name] = ClumpTrees(Output(own.as_tables()), own.clumps)

    def on_start(self, state: State) -> None:
        for trees in self._trees.values():
            trees.on_start(state)

    def on_epoch(self, state: State) -> None:
        for trees in self._trees.values():
            trees.on_epoch(dataclasses.replace(state, products=dict(state.products)))

    def on_finish(self, state: State) -> None:
        for trees in self._trees.values():
            trees.on_finish(state)

    def get_state(self) -> HookState:
        return {
            f"{name}:{key}": value
            for name, trees in self._trees.items()
            for key, value in trees.get_state().items()
        }

    def set_state(self, state: HookState) -> None:
        for name, trees in self._trees.items():
            own = (key for key in state if key.startswith(f"{name}:"))
            trees.set_state({key.partition(":")[2]: state[key] for key in own})
