"""`ClusteringTable`: a model's mean clustering with no draws (Zheng and Guo 2016)."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError, is_installed
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from onthefly.galaxies.assembly import assembly_ranks
from onthefly.galaxies.completeness import refuse_uncarried, refuse_unresolved
from onthefly.galaxies.hod import Hod, HodHalos, Tracers
from onthefly.galaxies.occupation import models_of
from onthefly.galaxies.tabulation.blocks import Blocks, Key, Model, keys_of, lensing_key
from onthefly.galaxies.tabulation.cells import occupation_of
from onthefly.galaxies.tabulation.counting import Counter, Statistic
from onthefly.galaxies.tabulation.sites import CENTRAL, Sites
from onthefly.galaxies.tabulation.storage import Stored, read_table, write_table
from onthefly.galaxies.tracers import TracerHalos, checked_tracers, occupations_of
from onthefly.statistics.pairs import Bins, angular_bins, checked_edges, checked_vectors

Keys = Mapping[str, Any] | Hod
Biases = float | tuple[float, float]

_NEEDS = {
    "wp": "rp_edges and pi_max",
    "xi": "rp_edges and pi_edges",
    "multipoles": "s_edges",
    "delta_sigma": "lensing_edges and matter",
}


class ClusteringTable:
    """The pairs of an epoch's halos and particles, from which any model's mean clustering follows.

    Its methods take a model as `populate_tracers` does, such as `lrg={"log_m_cut": 12.7}`; an `Hod`
    may stand for the LRGs' keys. Where there are several tracers, name the one or two that are
    meant first, as in `wp("lrg", "elg", lrg={}, elg={})`. Velocity biases are interpolated between
    tables, each of which is counted when it is first needed. Nothing is ever drawn.

    Parameters
    ----------
    halos : TracerHalos or HodHalos
        Assembly bias and satellites on profiles need the first.
    rp_edges : array_like, optional
        The edges of the bins across the line of sight, in Mpc/h.
    pi_max : float, optional
        For `wp`, which integrates ξ from minus this to plus this, in Mpc/h.
    pi_edges : array_like, optional
        For `xi`, the edges of the bins along the line of sight, in Mpc/h.
    s_edges : array_like, optional
        For `multipoles`, the edges of the bins in separation, in Mpc/h.
    lensing_edges : array_like, optional
        For `delta_sigma`, the edges of the rings, in Mpc/h.
    matter : (N, 3) array_like, optional
        For that too, the positions of a fair sample of the particles: `run.subsample(z)["pos"]`.
    fiducial : nbody.Cosmology, optional
        That with which the data's redshifts and angles became lengths. All edges and results are
        then in its units, by the scaling of Alcock and Paczynski.
    line_of_sight : {"x", "y", "z"}, default "z"
        The box's axis.
    environment_radius : float, default 5.0
        As in a tracer's table, in Mpc/h.
    communicator : mpi4py.MPI.Comm, optional
        Ranks that share the counting here and in `prepare`. Each must give all the halos.
    **ranges
        The arguments of `prepare`, for the tables that are counted at once.

    Examples
    --------
    >>> halos = TracerHalos.load(onthefly.open("out"), 0.5)
    >>> table = ClusteringTable(halos, [0.1, 0.5, 2, 6], 6.0)
    >>> table.wp(lrg={"log_m_cut": 12.5, "log_m1": 13.2, "b_cent": 0.2}).shape
    (3,)
    """

    def __init__(
        self,
        halos: HodHalos,
        rp_edges: ArrayLike | None = None,
        pi_max: float | None = None,
        *,
        pi_edges: ArrayLike | None = None,
        s_edges: ArrayLike | None = None,
        lensing_edges: ArrayLike | None = None,
        matter: ArrayLike | None = None,
        fiducial: Cosmology | None = None,
        line_of_sight: str = "z",
        environment_radius: float = 5.0,
        communicator: Any = None,
        **ranges: Any,
    ) -> None:
        if not isinstance(halos, HodHalos) or not len(halos.halos["mass"]):
            raise InputError("halos must be a TracerHalos or an HodHalos, with some halos in it")
        if line_of_sight not in ("x", "y", "z"):
            raise InputError(f'line_of_sight must be "x", "y" or "z", not {line_of_sight!r}')
        edges = _checked_edges(rp_edges, pi_max, pi_edges, s_edges, lensing_edges, matter)
        is_ranked = isinstance(halos, TracerHalos) and environment_radius <= halos.box.size / 2
        self._about: dict[str, Any] = {
            "edges": edges,
            "box": [halos.box.size, halos.box.particle_count, halos.box.particle_mass],
            "redshift": halos.redshift,
            "scales": _scales(halos.cosmology, fiducial, halos.redshift),
            "line_of_sight": line_of_sight,
            "environment_radius": environment_radius if is_ranked else None,
            "has_profiles": isinstance(halos, TracerHalos),
            "has_particles": bool(halos._draws[1][-1]),
            "fewest": halos._fewest,
        }
        self._expected = halos._expected if halos._fewest else (np.empty(0), np.empty((1, 0)))
        statistics = self._statistics()
        counter = self._counter(halos)
        self._blocks = Blocks(counter.sites.cells, statistics, counter)
        if matter is not None:
            positions = checked_vectors(matter, "matter") % halos.box.size
            self._blocks.matter = (
                positions,
                np.array(edges["delta_sigma"][0]) / self._about["scales"][0],
            )
            mass = halos.cosmology.particle_mass(halos.box.size) / max(1, len(positions))
            self._about["matter_mass"] = mass
        self.prepare(communicator=communicator, **ranges)

    def prepare(
        self,
        alpha_c: Biases = 0.0,
        alpha_s: Biases = 1.0,
        satellites: str | Sequence[str] | None = None,
        communicator: Any = None,
    ) -> None:
        """Count now all that some models will need, with a progress bar on a terminal.

        Parameters
        ----------
        alpha_c, alpha_s : float or (low, high), default 0.0 and 1.0
            Their velocity biases.
        satellites : {"particles", "nfw"} or both, optional
            Where their satellites are. The default is on particles, if the halos have any.
        communicator : mpi4py.MPI.Comm, optional
            Ranks that share the counting. All must call this.
        """
        usual = (
            "particles"
            if self._about["has_particles"] or not self._about["has_profiles"]
            else "nfw"
        )
        kinds = [satellites or usual] if isinstance(satellites, str | None) else list(satellites)
        populations = [(CENTRAL, bias) for bias in _spanning(alpha_c, "alpha_c")]
        for kind in map(self._checked_kind, kinds):
            populations += [(kind, bias) for bias in _spanning(alpha_s, "alpha_s")]
        keys = [key for name in self._blocks.statistics for key in keys_of(name, populations)]
        if "delta_sigma" in self._about["edges"]:
            keys += [lensing_key(kind) for kind in (CENTRAL, *kinds)]
        ranks, counter = Communicator(communicator), self._blocks.counter
        try:
            if counter is not None:
                counter.ranks = ranks
            for key in _tracked(
                [k for k in dict.fromkeys(keys) if k not in self._blocks.held], ranks
            ):
                self._blocks[key]
        finally:
            if counter is not None:
                counter.ranks = Communicator()

    def wp(self, *tracers: str, **model: Keys) -> Array:
        """The mean of `statistics.projected_correlation` in redshift space.

        Parameters
        ----------
        *tracers : str
            One name, or two for a cross-correlation. None is needed for a model of one tracer.
        **model : mapping
            `lrg`, `elg` or `qso`, each with any keys of its table in a parameter file.

        Returns
        -------
        ndarray
            By bin in rp, in Mpc/h.
        """
        return self._value("wp", tracers, self._model(model))

    def xi(self, *tracers: str, **model: Keys) -> Array:
        """The mean of `statistics.correlation_rp_pi` in redshift space.

        Parameters
        ----------
        *tracers : str
            As for `wp`.
        **model : mapping
            Likewise.

        Returns
        -------
        ndarray
            A row for each bin in rp, and a column for each in π.
        """
        return self._value("xi", tracers, self._model(model))

    def multipoles(self, *tracers: str, **model: Keys) -> Array:
        """The mean of `statistics.correlation_multipoles` in redshift space.

        Parameters
        ----------
        *tracers : str
            As for `wp`.
        **model : mapping
            Likewise.

        Returns
        -------
        ndarray
            Three rows: ξ₀(s), ξ₂(s) and ξ₄(s).
        """
        return self._value("multipoles", tracers, self._model(model))

    def delta_sigma(self, *tracers: str, **model: Keys) -> Array:
        """The mean of `statistics.excess_surface_density`.

        Parameters
        ----------
        *tracers : str
            One name, if the model has several.
        **model : mapping
            As for `wp`.

        Returns
        -------
        ndarray
            Comoving ΔΣ by ring, in (Msun/h) / (Mpc/h)². 1e12 of those are one h Msun/pc².
        """
        return self._value("delta_sigma", tracers, self._model(model))

    def density(self, *tracers: str, **model: Keys) -> float:
        """The mean number density.

        Parameters
        ----------
        *tracers : str
            One name, if the model has several.
        **model : mapping
            As for `wp`.

        Returns
        -------
        float
            In (h/Mpc)³.
        """
        return float(self._value("density", tracers, self._model(model)))

    def without_halos(self) -> Self:
        """The tables that have been counted so far, which are quick to send to other processes.

        Returns
        -------
        ClusteringTable
            It refuses a model that needs any other.
        """
        bare = copy.copy(self)
        bare._blocks = Blocks(self._blocks.cells, self._blocks.statistics, None)
        bare._blocks.held = dict(self._blocks.held)
        return bare

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the tables that have been counted so far, as numpy's archive of arrays.

        Parameters
        ----------
        path : str or path
            The file.
        overwrite : bool, default False
            Replace a file that is not a table.
        """
        target, blocks = Path(path).expanduser(), self._blocks
        if target.exists() and not overwrite:
            try:
                read_table(target)
            except InputError:
                raise InputError(f"{target} exists, and is no table; pass overwrite=True") from None
        write_table(target, Stored(self._about, self._expected, blocks.cells, blocks.held))

    @classmethod
    def open(cls, path: str | os.PathLike[str], halos: HodHalos | None = None) -> Self:
        """Read a table that was saved.

        Parameters
        ----------
        path : str or path
            The file.
        halos : TracerHalos or HodHalos, optional
            Those that it was made from, if it is to count other velocity biases.

        Returns
        -------
        ClusteringTable
            It gives the bits that it gave before.
        """
        table, source = cls.__new__(cls), Path(path).expanduser()
        table._about, table._expected, cells, held = read_table(source)
        table._blocks = Blocks(cells, table._statistics(), None)
        table._blocks.held = held
        if halos is not None:
            table._blocks.counter = counter = table._counter(halos)
            if not all(map(np.array_equal, counter.sites.cells[:2], cells[:2])):
                raise InputError(f"{source} was made from other halos")
        return table

    def _statistics(self) -> dict[str, Statistic]:
        """Those of pairs, once the box is known to hold all bins."""
        size, (across, along) = self._about["box"][0], self._about["scales"]
        found = {}
        for name, (first, second) in self._about["edges"].items():
            is_round = name == "multipoles"
            reach = max(first[-1] / across, (first[-1] if is_round else second[-1]) / along)
            if reach > size / 2 * (1 + 1e-12):
                raise InputError(
                    f"{_NEEDS[name]}: separations up to {reach:g} are over half the box of {size:g}"
                )
            if name != "delta_sigma":
                bins = Bins(np.array(first), np.array(second), is_round)
                found[name] = Statistic.of(name, bins, (across, along))
        return found

    def _counter(self, halos: HodHalos) -> Counter:
        ranks = np.zeros((len(halos.halos["mass"]), 2))
        if radius := self._about["environment_radius"]:
            ranks = assembly_ranks(Communicator(), halos.halos, halos.box.size, radius)
        return Counter(Sites(halos, ranks, "xyz".index(self._about["line_of_sight"])))

    def _checked_kind(self, kind: str) -> str:
        if kind not in ("particles", "nfw")[: 1 + self._about["has_profiles"]]:
            raise InputError('satellites are on "particles", or for TracerHalos on "nfw" profiles')
        return kind

    def _tracers(self, given: Mapping[str, Keys], is_resolved: bool = False) -> Tracers:
        """Checked against the table and the run's resolution."""
        about = self._about
        tracers = checked_tracers(given)
        for name, table in tracers.items():
            self._checked_kind(table.satellites)
            if table.has_assembly_bias and not about["environment_radius"]:
                raise InputError(
                    "assembly bias needs TracerHalos, in a box of twice environment_radius"
                )
            for key in table.model_fields_set & {"line_of_sight", "environment_radius"}:
                if about[key] not in (None, getattr(table, key)):
                    raise InputError(
                        f"the table's {key} is {about[key]}; make another for this model"
                    )
            if about["fewest"] and not (is_resolved or table.allow_incomplete):
                (sizes, (halos,)), box = self._expected, Box(*about["box"])
                galaxies = halos * sum(
                    occupations_of(name, table, sizes * box.particle_mass, about["redshift"])
                )
                refuse_unresolved(f"the {name} model", sizes, galaxies, about["fewest"], box)
        return tracers

    def _occupied(self, tracers: Tracers) -> Model:
        found = occupation_of(
            self._blocks.cells, models_of(tracers), 1 / (1 + self._about["redshift"])
        )
        return Model(list(tracers), list(tracers.values()), found)

    def _model(self, given: Mapping[str, Keys]) -> Model:
        model, cells = self._occupied(self._tracers(given)), self._blocks.cells
        if self._about["fewest"] and not any(table.allow_incomplete for table in model.tables):
            wanted = model.occupation.wanted
            lacking = cells.halos @ wanted - cells.carriers @ np.minimum(wanted, cells.particles)
            if lacking > 1:
                refuse_uncarried("this model", float(cells.halos @ wanted), lacking)
        return model

    def _shape(self, name: str) -> tuple[int, ...]:
        if name == "density":
            return ()
        if name not in self._about["edges"]:
            raise InputError(f"for {name}, make the table with {_NEEDS[name]}")
        across, along = (len(edges) - 1 for edges in self._about["edges"][name])
        return {"xi": (across, along), "multipoles": (3, across)}.get(name, (across,))

    def _value(self, name: str, tracers: Sequence[str], model: Model) -> Array:
        about, blocks = self._about, self._blocks
        shape = self._shape(name)
        most = 1 if name in ("density", "delta_sigma") else 2
        tracers = tracers or model.names * (len(model.names) == 1)
        if not (0 < len(tracers) <= most and set(tracers) <= set(model.names)):
            raise InputError(
                f"for {name}, name one{' or two' * (most > 1)} of the model's tracers: "
                f"{', '.join(model.names)}"
            )
        first, second = (model.names.index(tracers[end]) for end in (0, -1))
        across, along = about["scales"]
        if name == "density":
            return np.array(
                sum(blocks.numbers(model, first)) / (about["box"][0] ** 3 * across**2 * along)
            )
        if name == "delta_sigma":  # the data's Σ_crit goes as one over the fiducial distance
            lensing: Array = blocks.lensing(model, first) * about["matter_mass"] / across
            return lensing
        values = blocks.correlation(name, model, first, second)
        return values.reshape(-1, 3).T.copy() if name == "multipoles" else values.reshape(shape)


def _checked_edges(
    rp: Any, pi_max: Any, pi: Any, s: Any, lensing: Any, matter: Any
) -> dict[str, list[list[float]]]:
    """By statistic, those across and those along."""
    if (rp is None) != (pi_max is None and pi is None) or (lensing is None) != (matter is None):
        raise InputError("rp_edges go with pi_max or pi_edges, and lensing_edges with matter")
    edges = {}
    if pi_max is not None:
        if np.ndim(pi_max) or not 0 < pi_max < np.inf:
            raise InputError("pi_max must be a positive number; for bins in π, give pi_edges=")
        edges["wp"] = checked_edges(rp, "rp_edges"), np.array([0.0, pi_max])
    if pi is not None:
        edges["xi"] = checked_edges(rp, "rp_edges"), checked_edges(pi, "pi_edges")
    if s is not None:
        edges["multipoles"] = angular_bins(s, 50)[:2]
    if lensing is not None:
        edges["delta_sigma"] = checked_edges(lensing, "lensing_edges"), np.zeros(1)
    return {name: [each.tolist() for each in both] for name, both in edges.items()}


def _scales(own: Cosmology, fiducial: Cosmology | None, redshift: float) -> list[float]:
    """The fiducial lengths over the box's, across and along the line of sight."""
    if fiducial is None:
        return [1.0, 1.0]
    if not isinstance(fiducial, Cosmology):
        raise InputError(f"fiducial must be an nbody.Cosmology, not {type(fiducial).__name__}")
    z = max(redshift, 1e-6)
    across = fiducial.comoving_distance(z=z) / own.comoving_distance(z=z)
    return [float(across), float(own.expansion_rate(z=z) / fiducial.expansion_rate(z=z))]


def _spanning(given: Biases, name: str) -> list[float]:
    """Biases that are closer together than any two tables."""
    low, high = np.min(given), np.max(given)
    if not 0 <= low <= high <= 10:
        raise InputError(f"{name} must be from 0 to 10, not {given}")
    return [float(bias) for bias in np.linspace(low, high, int(np.ceil((high - low) / 0.05)) + 1)]


def _tracked(keys: list[Key], ranks: Communicator) -> Iterable[Key]:
    if ranks.rank or not keys or not is_installed("rich"):
        return keys
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    is_seen = console.is_terminal or console.is_jupyter
    return track(keys, "counting pairs", console=console, transient=True, disable=not is_seen)
