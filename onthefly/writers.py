"""The hooks that write each epoch's catalogue and the snapshots."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from nbody.hooks import Hook, State
from nbody.parallel.files import Dataset, write_hdf5
from nbody.snapshot.writer import write_snapshot
from onthefly.output import Output


class CatalogWriter(Hook):
    """Writes the `datasets()` of the named products into one file per epoch."""

    def __init__(self, output: Output, products: Sequence[str]) -> None:
        self.needs = products
        self._output = output

    def on_epoch(self, state: State) -> None:
        datasets: dict[str, Dataset] = {}
        for name in self.needs:
            datasets |= state.products[name].datasets()
        epoch: dict[str, Any] = {}
        if "halos" in self.needs:
            limits = state.products["halos"].thresholds
            epoch["L0DensityThreshold"] = limits.l0_density
            epoch["SODensityL1"] = limits.l1.enclosed_density
            epoch["SODensityL2"] = limits.l2.enclosed_density
        if "cleaning" in self.needs:
            epoch["TimeSliceRedshiftsPrev"] = np.array(state.products["cleaning"].redshifts)
        attributes = self._output.attributes_at(state, **epoch)
        write_hdf5(
            state.communicator,
            self._output.epoch_file("halos", state.redshift),
            datasets,
            attributes,
        )


class SnapshotWriter(Hook):
    """Writes all particles at the given redshifts."""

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
