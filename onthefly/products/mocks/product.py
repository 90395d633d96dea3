"""The declarations of the galaxy models."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nbody.errors import InputError
from onthefly.galaxies.completeness import LEAST_SIZE, refuse_uncarried, refuse_unresolved
from onthefly.io.format import EPOCH_FILE, INTERIMS, TRACERS
from onthefly.products.clumps.product import expected_clumps
from onthefly.products.declaration import Bytes, MemoryNeed, Product, given_or
from onthefly.products.lightcone.estimates import (
    BYTES_PER_OBJECT,
    STREAMING,
    boxes_on_cones,
    shallow_cones,
)

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from nbody.kernels.arrays import Array
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_BYTES_PER_GALAXY = 70
_MEMORY_PER_GALAXY = 300
_GALAXIES_PER_CLUMP = 2.0  # with orphans
_OF_THE_DRAW = {"seed", "cleaned", "subsample", "environment_radius"}  # keys that tracers share
_ABSURD = 1000  # satellites for each of a halo's particles
_NOTICEABLE = 0.25  # of the fullest epoch's galaxies: earlier ones are not what a model is for
_RESOLVED, _MOST_UNRESOLVED = 100, 0.1  # particles at a host's peak; and galaxies' share below
_USUAL_SCATTER = 0.22  # dex, Behroozi et al.'s
_WITH_SUBHALOS = 1.25  # hosts for each halo, above a peak mass


class _Model(Product):
    """Galaxies in the box at each epoch, and on each cone back to the epoch before."""

    groups = ("Galaxies",)
    feeds_cones = True

    def __init__(self, name: str, made_from: str) -> None:
        self.table = f"galaxies.{name}"
        self.folder = f"galaxies/{name}"
        self.made_from = made_from
        self._name = name
        self.switch = f"a [{self.table}] table, or `onthefly mock`"
        self.other_files = (rf"(lightcone/\d+|{INTERIMS})/{self.folder}/{EPOCH_FILE}",)

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        if self.is_on(forecast.parameters):
            shallow = shallow_cones(forecast.parameters, "halos and galaxies")
            notes += [note for note in shallow if note not in notes]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        in_box = _MEMORY_PER_GALAXY * float(self._expected(forecast).max(initial=0))
        return MemoryNeed(STREAMING.idle * bool(forecast.parameters.cones), shared=in_box)

    def likely_disk(self, forecast: Forecast) -> Bytes:
        every = forecast.with_interims
        each = _BYTES_PER_GALAXY + BYTES_PER_OBJECT * boxes_on_cones(every)
        return {"galaxies": float(self._expected(every) @ each)}

    def _expected(self, forecast: Forecast) -> Array:
        """The galaxies in the box, by epoch."""
        raise NotImplementedError


class HodProduct(_Model):
    """Galaxies by a halo occupation distribution."""

    def needs(self, parameters: Parameters) -> Mapping[str, str]:
        tables = {"halos": "[halos]", "subsamples": "[subsamples]"}
        if self._is_cleaned(parameters):
            tables["cleaning"] = f"[cleaning] (or set {self.table}.cleaned = false)"
            tables["associations"] = "[associations]"
        return tables | ({"trees": "[trees], for its light cones,"} if parameters.cones else {})

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        from onthefly.galaxies.hod import Hod

        if (hod := parameters.galaxies.hod) is None:
            return parameters
        cleaned = self._is_cleaned(asked)
        values = dataclasses.asdict(Hod.best_fit(cleaned)) | hod.model_dump(exclude_none=True)
        return parameters.changed(
            galaxies={"hod": hod.model_copy(update=values | {"cleaned": cleaned})}
        )

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.mocks.hooks import HodGalaxies

        return [HodGalaxies(context)]

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        super().check(forecast, notes)
        if not self.is_on(forecast.parameters) or not forecast.parameters.output.redshifts:
            return
        sizes, halos = forecast.halos_by_size(LEAST_SIZE)
        centrals, satellites, carriers = self._occupations(forecast, sizes)
        fewest = forecast.parameters.halos.min_particles
        if (excess := satellites / sizes * (sizes >= 2)).max() > _ABSURD:
            row = int(excess.argmax())
            raise InputError(
                f"{self.table} asks for {satellites[row]:.3g} satellites in a halo of "
                f"{sizes[row]:.0f} particles; check its log_m1 and alpha"
            )
        if getattr(forecast.parameters.galaxies, self._name).allow_incomplete:
            return
        galaxies = halos * (centrals + satellites)
        totals = galaxies.sum(axis=1)
        for epoch in np.flatnonzero(totals >= _NOTICEABLE * totals.max())[::-1]:
            name = f"{self.table}, at z = {forecast.parameters.output.redshifts[epoch]:g},"
            refuse_unresolved(name, sizes, galaxies[epoch], fewest, forecast.physics.box)
        found = halos[-1] * (sizes >= fewest)
        lacking = np.maximum(satellites - carriers, 0)
        refuse_uncarried(self.table, found @ satellites, found @ lacking)

    def _expected(self, forecast: Forecast) -> Array:
        sizes, halos = forecast.halos_by_size(forecast.parameters.halos.min_particles)
        centrals, satellites, carriers = self._occupations(forecast, sizes)
        counts: Array = halos @ (centrals + np.minimum(satellites, carriers))
        return counts

    def _occupations(self, forecast: Forecast, sizes: Array) -> tuple[Array, Array, Array]:
        """The centrals and satellites of halos of so many particles, and the room for those."""
        from onthefly.galaxies.hod import Hod

        settings = forecast.parameters.galaxies.hod
        assert settings is not None
        hod = Hod(**settings.model_dump(include=set(Hod.__annotations__)))
        means = hod.occupations(sizes * forecast.physics.box.particle_mass)
        return *means, _sampled(forecast, settings.subsample) * sizes

    def _is_cleaned(self, asked: Parameters) -> bool:
        assert asked.galaxies.hod is not None
        return given_or(asked.galaxies.hod.cleaned, asked.cleaning.enabled is not False)


class TracerProduct(HodProduct):
    """One of the kinds of galaxy that share a draw. The first that is on makes them all."""

    drawn_with = TRACERS

    def needs(self, parameters: Parameters) -> Mapping[str, str]:
        tables = dict(super().needs(parameters))
        if parameters.galaxies.tracers[self._name].satellites == "nfw":
            del tables["subsamples"]
        return tables

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        if not self.is_on(parameters):
            return parameters
        shared = _shared_keys(asked) | {"cleaned": self._is_cleaned(asked)}
        table = parameters.galaxies.tracers[self._name].model_copy(update=shared)
        return parameters.changed(galaxies={self._name: table})

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.mocks.hooks import TracerGalaxies

        is_first = next(iter(context.parameters.galaxies.tracers)) == self._name
        return [TracerGalaxies(context)] if is_first else []

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        super().check(forecast, notes)
        table = forecast.parameters.galaxies.tracers.get(self._name)
        if table and table.has_assembly_bias:
            from onthefly.galaxies.assembly import check_radius

            check_radius(table.environment_radius, forecast.physics.box.size)

    def _occupations(self, forecast: Forecast, sizes: Array) -> tuple[Array, Array, Array]:
        from onthefly.galaxies.tracers import occupations_of

        table = forecast.parameters.galaxies.tracers[self._name]
        box = forecast.physics.box
        redshift = forecast.parameters.output.final_redshift
        room = np.inf if table.satellites == "nfw" else _sampled(forecast, table.subsample)
        return *occupations_of(self._name, table, sizes * box.particle_mass, redshift), room * sizes

    def _is_cleaned(self, asked: Parameters) -> bool:
        return given_or(_shared_keys(asked).get("cleaned"), asked.cleaning.enabled is not False)


def _shared_keys(asked: Parameters) -> dict[str, Any]:
    """Those that any tracer gives."""
    shared: dict[str, Any] = {}
    for name, table in asked.galaxies.tracers.items():
        for key, value in table.model_dump(include=_OF_THE_DRAW, exclude_unset=True).items():
            if shared.setdefault(key, value) != value:
                raise InputError(
                    f"galaxies.{name}.{key} is {value}, and another tracer's is {shared[key]}; "
                    "they are drawn together, so give all the same"
                )
    return shared


def _sampled(forecast: Forecast, samples: str) -> float:
    return sum(forecast.parameters.subsamples.fractions["AB".index(name)] for name in samples)


class ShamProduct(_Model):
    """Galaxies by abundance matching."""

    def needs(self, parameters: Parameters) -> Mapping[str, str]:
        return {(hosts := self.source(parameters)): f"[{hosts}]"}

    def source(self, parameters: Parameters) -> str:
        assert parameters.galaxies.sham is not None
        return parameters.galaxies.sham.hosts or "subhalos"

    def without_steps(self, parameters: Parameters, notes: list[str]) -> Parameters:
        sham = parameters.galaxies.sham
        if sham is None or sham.hosts or parameters.subhalos.enabled:
            return parameters
        # A subhalo is known by its history, and a clump from one snapshot.
        return parameters.changed(galaxies={"sham": sham.model_copy(update={"hosts": "clumps"})})

    def fitted(self, forecast: Forecast) -> Parameters:
        parameters = forecast.parameters
        if (sham := parameters.galaxies.sham) is None or sham.min_stellar_mass is not None:
            return parameters
        least = {"min_stellar_mass": float(f"{_resolved_stellar_mass(forecast):.2g}")}
        return parameters.changed(galaxies={"sham": sham.model_copy(update=least)})

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        if (sham := parameters.galaxies.sham) is None:
            return parameters
        hosts = self.source(parameters)
        has_histories = hosts == "subhalos" or parameters.clumps.histories
        recipe = sham.recipe or ("virial" if has_histories else "acacia")
        askers = {
            'recipe = "virial"': recipe == "virial",
            'rank_by = "peak_vcirc_max"': sham.stellar_mass_function
            and sham.rank_by != "peak_mass",
        }
        for asker, is_asking in askers.items():
            if is_asking and sham.enabled and not has_histories:
                raise InputError(
                    f"galaxies.sham.{asker} needs clumps.histories, which is false, as it is in "
                    "runs from before format 4"
                )
        table = sham.model_copy(update={"hosts": hosts, "recipe": recipe})
        return parameters.changed(galaxies={"sham": table})

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.mocks.hooks import ShamGalaxies

        return [ShamGalaxies(context)]

    def _expected(self, forecast: Forecast) -> Array:
        return _GALAXIES_PER_CLUMP * expected_clumps(forecast)


def _resolved_stellar_mass(forecast: Forecast) -> float:
    """Msun. Lighter galaxies lack the satellites whose hosts the box has lost."""
    from scipy.special import ndtr

    from onthefly.galaxies.sham import Matcher, stellar_mass

    sham = forecast.parameters.galaxies.sham
    epochs = forecast.parameters.output.redshifts
    box = forecast.physics.box
    h = forecast.physics.cosmology.h
    assert sham is not None
    if not epochs:
        return 0.0
    sizes, halos = forecast.halos_by_size(_RESOLVED // 5)
    hosts = _WITH_SUBHALOS * halos[-1]
    scatter = _USUAL_SCATTER
    if sham.stellar_mass_function:
        above = np.cumsum(hosts[::-1])[::-1] / (box.size / h) ** 3
        medians = Matcher(sham.stellar_mass_function, sham.scatter_dex).median_at(above)
        scatter = sham.scatter_dex
    else:
        medians = np.log10(stellar_mass(sizes * box.particle_mass / h, epochs[-1]))
    # Scatter lifts many more light hosts over a cut than it takes heavy ones below it.
    cuts = np.arange(medians.min(), medians.max() + 1, 0.01)
    kept = hosts * ndtr((medians - cuts[:, None]) / max(scatter * sham.scatter, 0.01))
    is_pure = kept[:, sizes < _RESOLVED].sum(axis=1) <= _MOST_UNRESOLVED * kept.sum(axis=1)
    return float(10 ** cuts[is_pure.argmax() if is_pure.any() else -1])


PRODUCTS = [
    HodProduct("hod", made_from="halos"),
    ShamProduct("sham", made_from="clumps"),
    *(TracerProduct(name, made_from="halos") for name in TRACERS),
]
