"""What a product makes its hooks from, and the hook that writes a catalogue."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.gravity.accuracy import Grids, Softening, preset
from nbody.gravity.lattice import LatticeForce
from nbody.hook_calls import TrailingHook
from nbody.hooks import Hook, State
from nbody.parallel.hdf5 import Dataset, write_hdf5
from nbody.stepper import Physics
from onthefly.config.schema import Parameters
from onthefly.io.catalogs import Catalogs
from onthefly.io.columns import Column
from onthefly.io.output import Output
from onthefly.products.catalog_cache import CatalogCache


class Context:
    """One job's settled parameters and its files. `written` opens those that are there so far."""

    def __init__(
        self,
        parameters: Parameters,
        output: Output,
        written: Callable[[], Catalogs],
        has_users_hooks: bool = False,
    ) -> None:
        self.parameters = parameters
        self.output = output
        self.has_users_hooks = has_users_hooks
        self.written = functools.cache(written)
        self.cache = CatalogCache(lambda: output.tables, self.written)
        """The latest catalogues, for the hooks that are made from them."""
        self.catalog = CatalogWriter(output, self.cache, "halos")
        """The one hook that writes the parts of the halo catalogue."""
        self.subhalo_catalog = CatalogWriter(output, self.cache, "subhalos")
        self.hook_columns: dict[str, Column] = {}
        """Those that users' hooks add to the halo catalogue."""
        self.cone_hooks: list[Hook] = []
        """Those of the products that have `feeds_cones`, in order, once all are made."""


def softening_of(parameters: Parameters) -> Softening:
    """The softening of settled parameters."""
    assert parameters.gravity.softening is not None
    assert parameters.gravity.softening_max is not None
    return Softening(parameters.gravity.softening, parameters.gravity.softening_max)


def physics_of(parameters: Parameters, box: Box, cosmology: Cosmology) -> Physics:
    """What settled parameters decide of the trajectories."""
    softening = softening_of(parameters)
    accuracy = preset(parameters.gravity.accuracy, parameters.gravity.earlier_steps)
    if parameters.gravity.long_steps:
        accuracy = accuracy.with_long_steps(box.spacing)
    try:
        grids = Grids.choose(box, accuracy, softening.comoving_cap)
    except InputError as error:
        raise InputError(f"gravity.softening_max: {error}") from None
    side = round(box.particles_per_side)
    sigma = parameters.initial.lattice_sigma
    # A softening of several spacings coarsens the mesh, and leaves the lattice's waves no force.
    is_corrected = sigma is not None and grids.mesh % (2 * side) == 0
    moved = (parameters.initial.lattice_displacement or 0.0) / box.spacing
    lattice = LatticeForce(side, grids, sigma, moved) if sigma and is_corrected else None
    return Physics(box, cosmology, softening, accuracy, grids, lattice)


class CatalogWriter(TrailingHook):
    """Writes the `datasets()` of its parts into one file, with the `attributes()` of any."""

    def __init__(self, output: Output, held: CatalogCache, folder: str) -> None:
        self._folder = folder
        self.needs: Sequence[str] = ()
        self._output = output
        self._held = held

    def including(self, *parts: str) -> "CatalogWriter":
        """This hook, which from now on also writes what is provided under these names."""
        self.needs = (*self.needs, *parts)
        return self

    def finish_epoch(self, state: State, taken: None) -> None:
        datasets: dict[str, Dataset] = {}
        attributes: dict[str, Any] = {}
        for part in (state.products[name] for name in self.needs):
            datasets |= part.datasets()
            attributes |= getattr(part, "attributes", dict)()
        if state.redshift in self._output.interims:
            datasets = {name: _members_only(dataset) for name, dataset in datasets.items()}
        self._held.hold(state, self._folder, datasets)
        path = self._output.epoch_file(self._folder, state.redshift)
        write_hdf5(
            state.communicator, path, datasets, self._output.attributes_at(state, **attributes)
        )


def _members_only(dataset: Dataset) -> Dataset:
    """A subsample's second section is the particles of no halo."""
    if dataset.sections is None:
        return dataset
    return Dataset(dataset.rows[0 : dataset.sections[0]], dataset.attributes)
