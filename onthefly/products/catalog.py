"""The hook that writes each epoch's halo catalogue, from the parts that products add to it."""

from collections.abc import Sequence
from typing import Any

from nbody.hooks import BuiltInHook, State
from nbody.parallel.hdf5 import Dataset, write_hdf5
from onthefly.io.output import Output
from onthefly.products.catalog_cache import Held


class CatalogWriter(BuiltInHook):
    """Writes the `datasets()` of its parts into one file, with the `attributes()` of any."""

    def __init__(self, output: Output, held: Held) -> None:
        self.needs: Sequence[str] = ()
        self._output, self._held = output, held

    def including(self, *parts: str) -> "CatalogWriter":
        """This hook, which from now on also writes what is provided under these names."""
        self.needs = (*self.needs, *parts)
        return self

    def on_epoch(self, state: State) -> None:
        datasets: dict[str, Dataset] = {}
        attributes: dict[str, Any] = {}
        for part in (state.products[name] for name in self.needs):
            datasets |= part.datasets()
            attributes |= getattr(part, "attributes", dict)()
        if state.redshift in self._output.interims:
            datasets = {name: _members_only(dataset) for name, dataset in datasets.items()}
        self._held.hold(state, "halos", datasets)
        path = self._output.epoch_file("halos", state.redshift)
        write_hdf5(
            state.communicator, path, datasets, self._output.attributes_at(state, **attributes)
        )


def _members_only(dataset: Dataset) -> Dataset:
    """A subsample's second section is the particles of no halo."""
    if dataset.sections is None:
        return dataset
    return Dataset(dataset.rows[0 : dataset.sections[0]], dataset.attributes)
