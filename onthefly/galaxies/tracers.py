"""LRGs, ELGs and QSOs in one draw, so that no two share a halo's centre or a particle."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.random import normal, scramble, uniform
from nbody.parallel.communicator import Communicator
from onthefly.config.values import validated
from onthefly.galaxies.assembly import assembly_ranks, concentration_ratio
from onthefly.galaxies.completeness import refuse_uncarried
from onthefly.galaxies.hod import Hod, HodHalos, Tracers, populate_all
from onthefly.galaxies.occupation import (
    THOUSAND,
    mean_occupations,
    models_of,
)
from onthefly.galaxies.parameters import TRACER_TABLES, TracerParameters
from onthefly.io.format import TRACERS
from onthefly.statistics.profiles import nfw_mass

_SET_BY_LOADING = ("seed", "cleaned", "subsample")
# An NFW profile's mass, at radii over the scale radius; and the concentrations that halos may have.
_RADII = np.append(0, np.geomspace(1e-4, 100, 2000))
_ENCLOSED = nfw_mass(_RADII)
_CONCENTRATIONS = np.geomspace(1, 100, 200)


def tracer_occupations(
    name: str, masses: ArrayLike, redshift: float | None = None, **keys: Any
) -> tuple[Array, Array]:
    """The mean numbers of one tracer alone, in halos of middle concentration and environment.

    Parameters
    ----------
    name : {"lrg", "elg", "qso"}
        The tracer.
    masses : array_like
        Halo masses, in Msun/h.
    redshift : float, optional
        For a model that evolves. The default is its `pivot_redshift`.
    **keys
        Any keys of its table in a parameter file.

    Returns
    -------
    centrals, satellites : ndarray
        ⟨N_cen⟩ and ⟨N_sat⟩, shaped as the masses.

    Examples
    --------
    >>> float(tracer_occupations("qso", 1e12, log_m_cut=12)[0])
    0.5
    """
    return occupations_of(
        name,
        checked_tracers({name: {k: v for k, v in keys.items() if k not in _SET_BY_LOADING}})[name],
        masses,
        redshift,
    )


def occupations_of(
    name: str, table: TracerParameters, masses: ArrayLike, redshift: float | None
) -> tuple[Array, Array]:
    """`tracer_occupations`, given the table."""
    values = np.array(masses, np.float64)
    z = table.pivot_redshift if redshift is None else redshift
    if not (values > 0).all():
        raise InputError("masses must be positive")
    centrals, satellites = mean_occupations(models_of({name: table}), values.ravel(), 1 / (1 + z))
    return centrals.reshape(values.shape), satellites.reshape(values.shape)


class TracerHalos(HodHalos):
    """`HodHalos` that can hold LRGs, ELGs and QSOs in one draw, with assembly bias.

    `load` makes them from a run. Their `halos` also have the radii `r25` and `r98`, in Mpc/h.
    """

    _MORE_COLUMNS: ClassVar[dict[str, str]] = {"r25": "r25_L2com", "r98": "r98_L2com"}

    def populate_tracers(self, **tables: Mapping[str, Any]) -> dict[str, Columns]:
        """Draw several tracers together, so that no two share a halo's centre or a particle.

        Assembly bias ranks only the halos that were loaded.

        Parameters
        ----------
        **tables : mapping
            `lrg`, `elg` or `qso`, each with any keys of its table in a parameter file.

        Returns
        -------
        dict
            By tracer, the columns of `populate`.

        Examples
        --------
        >>> halos = TracerHalos.load(onthefly.open("out"), 0.5)
        >>> list(halos.populate_tracers(lrg={"log_m_cut": 12.5, "b_cent": -0.1}))
        ['lrg']
        """
        tracers = checked_tracers(tables)
        whole = [name for name, table in tracers.items() if not table.allow_incomplete]
        for name in whole:
            means = partial(occupations_of, name, tracers[name], redshift=self.redshift)
            self._refuse_unresolved(f"the {name} model", means)
        rank_halos(self, Communicator(), tracers)
        galaxies, (wanted, lacking) = populate_all(self, tracers)
        if self._fewest is not None and len(whole) == len(tracers) and lacking > THOUSAND:
            refuse_uncarried("this draw", wanted, lacking)
        return galaxies

    @cached_property
    def _count_draws(self) -> Array:
        keys = self.halos["HaloIndex"].astype(np.uint64)
        return np.column_stack([uniform(self._seed, f"{name} count", keys) for name in TRACERS])

    @cached_property
    def _concentrations(self) -> Array:
        """Of the NFW profiles that end at r98 and have the halos' r25."""
        inner = 0.25 / 0.98 * np.interp(_CONCENTRATIONS, _RADII, _ENCLOSED)
        ratios = _CONCENTRATIONS / np.interp(inner, _ENCLOSED, _RADII)
        found: Array = np.interp(concentration_ratio(self.halos), ratios, _CONCENTRATIONS)
        return found

    def _on_profiles(self, name: str, rows: Array, numbers: Array) -> Columns:
        """What stands for the particles of these satellites of these halos."""
        hosts = take_rows(self.halos, rows)
        concentration = self._concentrations[rows]
        keys = scramble(hosts["HaloIndex"].astype(np.uint64)) ^ numbers.astype(np.uint64)
        share, height, turn = (uniform(self._seed, f"{name} NFW {p}", keys) for p in "rzφ")
        mass = share * np.interp(concentration, _RADII, _ENCLOSED)
        radius = np.interp(mass, _ENCLOSED, _RADII) * hosts["r98"] / concentration
        z = 2 * height - 1
        angle = 2 * np.pi * turn
        ways = np.column_stack([*np.sqrt(1 - z * z) * [np.cos(angle), np.sin(angle)], z])
        position = ((hosts["position"] + radius[:, None] * ways) % self.box.size).astype(np.float32)
        position[position >= np.float32(self.box.size)] = 0
        kicks = np.column_stack([normal(self._seed, f"{name} NFW v{p}", keys) for p in "xyz"])
        velocity = hosts["velocity"] + kicks * hosts["sigmav3d"][:, None] / math.sqrt(3)
        return {"pos": position, "vel": velocity.astype(np.float32), "pid": 0 * keys}


def rank_halos(halos: TracerHalos, communicator: Communicator, tracers: Tracers) -> None:
    """Rank all ranks' halos, if these tracers need that. Collective."""
    given = {
        t.environment_radius for t in tracers.values() if "environment_radius" in t.model_fields_set
    }
    if len(given) > 1:
        raise InputError("the tracers must have one environment_radius")
    radius = min(given, default=TracerParameters().environment_radius)
    if halos._ranked[0] != radius and any(table.has_assembly_bias for table in tracers.values()):
        halos._ranked = radius, assembly_ranks(communicator, halos.halos, halos.box.size, radius)


def checked_tracers(given: Mapping[str, Mapping[str, Any] | Hod]) -> Tracers:
    """A model for halos that are loaded already, in the order of the draw."""
    tables = {name: vars(keys) if isinstance(keys, Hod) else keys for name, keys in given.items()}
    if not tables or not tables.keys() <= set(TRACERS):
        raise InputError(f"the tracers are {', '.join(TRACERS)}; not {list(tables)}")
    for key in (key for keys in tables.values() for key in _SET_BY_LOADING if key in keys):
        raise InputError(f"{key} is settled when the halos are loaded")
    plain = {
        name: {key: v.item() if isinstance(v, np.generic) else v for key, v in keys.items()}
        for name, keys in tables.items()
    }
    return {name: _checked_table(name, plain[name]) for name in TRACERS if name in plain}


def _checked_table(name: str, keys: Mapping[str, Any]) -> TracerParameters:
    model = TRACER_TABLES[name]
    return validated(model, keys, f"galaxies.{name}", lambda: list(model.model_fields))
