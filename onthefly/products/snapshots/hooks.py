"""The hook that writes the snapshots."""

from collections.abc import Collection

from nbody.hooks import BuiltInHook, State
from nbody.snapshot.writer import write_snapshot
from onthefly.io.output import Output


class SnapshotWriter(BuiltInHook):
    """Writes all particles at the given redshifts."""

    is_independent = True

    def __init__(self, output: Output, redshifts: Collection[float]) -> None:
        self._output = output
        self._redshifts = redshifts

    def on_start(self, state: State) -> None:
        if state.step == 0:
            self.on_step(state)

    def on_step(self, state: State) -> None:
        if state.redshift in self._redshifts:
            write_snapshot(
                self._output.epoch_file("snapshots", state.redshift), state, self._output.attributes
            )
