"""The seven-parameter halo occupation distribution of Bose et al. (2022), section 4.7.

All random numbers are drawn once, when the halos are loaded. A model is then only a set of
thresholds on them, so that mocks change smoothly with its parameters.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.initial.spectrum import eisenstein_hu
from nbody.kernels.arrays import Array, Columns, even_edges, join_rows, offsets_of, take_rows
from nbody.kernels.random import normal, scramble, uniform
from onthefly.galaxies.completeness import (
    LEAST_SIZE,
    expected_halos,
    refuse_uncarried,
    refuse_unresolved,
)
from onthefly.galaxies.occupation import (
    THOUSAND,
    Draws,
    Hosts,
    list_galaxies,
    mean_occupations,
    models_of,
    share_out,
)
from onthefly.galaxies.parameters import LrgParameters, TracerParameters
from onthefly.galaxies.rsd import apply_rsd
from onthefly.io.catalogs import Catalogs
from onthefly.io.format import TRACERS
from onthefly.statistics.pairs import team

Tracers = Mapping[str, TracerParameters]

_HALOS_PER_TASK = 50_000
_NO_PARTICLES: Columns = {
    "pid": np.empty(0, "u8"),
    "pos": np.empty(0, "3f4"),
    "vel": np.empty(0, "3f4"),
}


@dataclass(frozen=True)
class Hod:
    """The halo occupation distribution of Bose et al. (2022, equations 1 to 4).

    ⟨N_cen⟩ = f erfc[log10(M_cut/M) / (√2 σ)] / 2, and ⟨N_sat⟩ = [(M - κ M_cut) / M_1]^α ⟨N_cen⟩.
    The defaults are their best fit for cleaned halos.

    Parameters
    ----------
    log_m_cut : float, default 12.857
        log10 of M_cut, the mass in Msun/h at which half of the halos have a central.
    log_m1 : float, default 14.055
        log10 of M_1, the mass in Msun/h for about one satellite.
    sigma : float, default 10 ** (-1.807)
        σ, the width of the cut-off in log10 M.
    alpha : float, default 1.189
        α, the satellites' slope.
    kappa : float, default 0.343
        κ. Satellites start at this many times M_cut.
    alpha_c : float, default 0.227
        A central's random velocity, over its halo's dispersion.
    alpha_s : float, default 0.913
        A satellite's velocity within its halo, over its particle's.
    incompleteness : float, default 1.0
        f, the share of the galaxies that is kept.

    Examples
    --------
    >>> float(Hod(log_m_cut=13).occupations(1e13)[0])
    0.5
    """

    log_m_cut: float = 12.857
    log_m1: float = 14.055
    sigma: float = 10**-1.807
    alpha: float = 1.189
    kappa: float = 0.343
    alpha_c: float = 0.227
    alpha_s: float = 0.913
    incompleteness: float = 1.0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not 0 <= value < math.inf or (name == "sigma" and value == 0):
                raise InputError(f"the HOD's {name} cannot be {value}")
        if self.incompleteness > 1 or max(self.log_m_cut, self.log_m1) > 20:
            raise InputError("an HOD's incompleteness is at most 1, and its masses are logarithms")

    @classmethod
    def best_fit(cls, cleaned: bool = True) -> "Hod":
        """The fit of Bose et al. (2022, Table 2) to BOSS CMASS at z = 0.5.

        Parameters
        ----------
        cleaned : bool, default True
            The fit for cleaned halos, or else that for raw ones.

        Returns
        -------
        Hod
            That model.
        """
        return cls() if cleaned else cls(12.887, 14.387, 10**-2.651, 0.813, 0.335, 0.226, 1.217)

    def occupations(self, masses: ArrayLike) -> tuple[Array, Array]:
        """The mean numbers of galaxies in halos of given masses.

        Parameters
        ----------
        masses : array_like
            Halo masses, in Msun/h.

        Returns
        -------
        centrals, satellites : ndarray
            ⟨N_cen⟩ and ⟨N_sat⟩, shaped as the masses.
        """
        values = np.array(masses, np.float64)
        models = models_of(self.as_tracers())
        centrals, satellites = mean_occupations(models, np.maximum(values.ravel(), 1e-300), 1.0)
        return centrals.reshape(values.shape), satellites.reshape(values.shape)

    def as_tracers(self, line_of_sight: str = "z") -> Tracers:
        """The same model as a draw of LRGs alone, which is how it is populated.

        Parameters
        ----------
        line_of_sight : {"x", "y", "z"}, default "z"
            The axis for redshift-space positions.

        Returns
        -------
        dict
            The table of "lrg".
        """
        keys: dict[str, Any] = dataclasses.asdict(self) | {"line_of_sight": line_of_sight}
        return {"lrg": LrgParameters.model_construct(**keys)}


class HodHalos:
    """One epoch's halos and their particles, ready to be populated again and again.

    `load` makes them from a run. All random numbers are drawn once, so mocks change smoothly with a
    model's parameters.

    Parameters
    ----------
    halos : dict of ndarray
        `HaloIndex`, `row`, `mass` (Msun/h), `position` (Mpc/h), and `velocity` and `sigmav3d`
        (km/s).
    counts : ndarray
        How many consecutive rows of `particles` each halo has.
    particles : dict of ndarray
        `pid`, `pos` (Mpc/h) and `vel` (km/s).
    place : tuple
        The `Box`, the `Cosmology` and the redshift.
    seed : int, default 1
        Of all the random numbers.

    Examples
    --------
    >>> halos = HodHalos.load(onthefly.open("out"), 0.5)
    >>> galaxies = halos.populate(Hod(log_m_cut=12.2, log_m1=13.2))
    >>> galaxies["redshift_space_position"].shape[1]
    3
    """

    _MORE_COLUMNS: ClassVar[dict[str, str]] = {}
    _ranked: tuple[float | None, Array] = None, np.empty((0, 2))  # see `tracers.rank_halos`
    _fewest: int | None = None  # a catalogue's least size, unless incomplete mocks are allowed

    def __init__(
        self,
        halos: Columns,
        counts: Array,
        particles: Columns,
        place: tuple[Box, Cosmology, float],
        seed: int = 1,
    ) -> None:
        self.halos = halos | {"mass": halos["mass"].astype(np.float64)}
        self.box, self.cosmology, self.redshift = place
        self._seed = seed
        keys = halos["HaloIndex"].astype(np.uint64)
        owner = np.repeat(np.arange(len(counts)), counts)
        draws = uniform(seed, "HOD satellite", scramble(keys)[owner] ^ particles["pid"])
        order = np.lexsort((draws, owner))  # so that a halo's satellites are its first particles
        self._particles = take_rows(particles, order)
        self._draws = uniform(seed, "HOD central", keys), offsets_of(counts), draws[order]
        kicks = np.column_stack([normal(seed, f"HOD central v{axis}", keys) for axis in "xyz"])
        self._kicks = (kicks * halos["sigmav3d"][:, None] / math.sqrt(3)).astype(np.float32)

    @classmethod
    def load(
        cls,
        run: Catalogs,
        redshift: float,
        cleaned: bool = True,
        seed: int = 1,
        samples: str = "AB",
        rows: slice = slice(None),
        *,
        allow_incomplete: bool = False,
    ) -> Self:
        """Read the halos of an epoch, with their subsample particles.

        Parameters
        ----------
        run : Run
            An opened run.
        redshift : float
            One of the epochs, to three decimals.
        cleaned : bool, default True
            Take the cleaned halos.
        seed : int, default 1
            Of all the random numbers.
        samples : {"AB", "A", "B"}, default "AB"
            The subsamples whose particles can carry satellites.
        rows : slice, optional
            Only this range of the catalogue.
        allow_incomplete : bool, default False
            Otherwise they refuse a model with over a tenth of its galaxies below the run's
            resolution.

        Returns
        -------
        HodHalos
            Of the class that it is called on.
        """
        table = run.table("halos", redshift, "Halos")
        names = {
            "HaloIndex": "HaloIndex",
            "position": "x_L2com",
            "velocity": "v_L2com",
            "sigmav3d": "sigmav3d_L2com",
            **cls._MORE_COLUMNS,
        }
        halos = {name: table.read(column, rows) for name, column in names.items()}
        sizes = (
            run.table("halos", redshift, "Cleaning").read("N_total", rows)
            if cleaned
            else table.read("N", rows)
        )
        halos |= {"mass": sizes * run.box.particle_mass, "row": np.arange(table.row_count)[rows]}
        counts, particles = (
            run.members(redshift, rows, list(_NO_PARTICLES), samples, cleaned)
            if samples
            else (np.zeros(len(sizes), np.int64), _NO_PARTICLES)
        )
        place = run.box, run.cosmology, float(table.attributes["Redshift"])
        loaded = cls(take_rows(halos, sizes > 0), counts[sizes > 0], particles, place, seed)
        if not allow_incomplete:
            loaded._fewest = run.parameters["halos"]["min_particles"]
        return loaded

    def _refuse_unresolved(
        self, name: str, occupations: Callable[[Array], Iterable[Array]]
    ) -> None:
        if self._fewest is not None:
            sizes, (halos,) = self._expected
            galaxies = halos * sum(occupations(sizes * self.box.particle_mass))
            refuse_unresolved(name, sizes, galaxies, self._fewest, self.box)

    @cached_property
    def _expected(self) -> tuple[Array, Array]:
        growth = self.cosmology.growth(z=self.redshift).first
        spectrum = eisenstein_hu(self.cosmology.with_guesses())
        return expected_halos(self.box, spectrum, LEAST_SIZE, np.array([growth]))

    def mean_density(self, hod: Hod) -> float:
        """The number density that a model's formulas give these halos.

        Parameters
        ----------
        hod : Hod
            The model.

        Returns
        -------
        float
            Galaxies per (Mpc/h)³.
        """
        return float(np.sum(hod.occupations(self.halos["mass"]))) / self.box.size**3

    def populate(self, hod: Hod, axis: int = 2) -> Columns:
        """Draw the galaxies of a model.

        Parameters
        ----------
        hod : Hod
            The model.
        axis : int, default 2
            The axis of the box, 0, 1 or 2, that is the line of sight.

        Returns
        -------
        dict of ndarray
            Halo by halo, with the central first: `position` and `redshift_space_position` (Mpc/h),
            `velocity` (km/s), `is_central`, `halo_row`, `HaloIndex`, `halo_mass` (Msun/h), and
            `pid`, a satellite's particle.
        """
        galaxies, (wanted, lacking) = self._populate(hod, axis)
        if self._fewest is not None and lacking > THOUSAND:
            refuse_uncarried("this HOD", wanted, lacking)
        return galaxies

    def _populate(self, hod: Hod, axis: int) -> tuple[Columns, list[int]]:
        """With the satellites that are wanted, and those that no particle can carry."""
        if axis not in (0, 1, 2):
            raise InputError(f"axis must be 0, 1 or 2, not {axis!r}")
        self._refuse_unresolved("this HOD", hod.occupations)
        galaxies, lack = populate_all(self, hod.as_tracers("xyz"[axis]))
        return galaxies["lrg"], lack

    @property
    def _count_draws(self) -> Array:
        """By halo and tracer, for satellites on a profile."""
        raise NotImplementedError

    def _on_profiles(self, name: str, rows: Array, numbers: Array) -> Columns:
        raise NotImplementedError

    def _galaxies(
        self,
        halo: Array,
        masses: Array,
        particle: Array,
        carriers: Columns,
        biases: tuple[float, float],
    ) -> Columns:
        """Given each one's halo; `carriers` are for those whose `particle` is not -1."""
        satellites = np.flatnonzero(particle >= 0)
        hosts = take_rows(self.halos, halo)
        position, frame = hosts["position"], hosts["velocity"]
        velocity = frame + np.float32(biases[0]) * self._kicks.take(halo, axis=0)
        frame = frame.take(satellites, axis=0)
        velocity[satellites] = frame + np.float32(biases[1]) * (carriers["vel"] - frame)
        ids = np.zeros(len(halo), np.uint64)
        position[satellites], ids[satellites] = carriers["pos"], carriers["pid"]
        return {
            "position": position,
            "velocity": velocity,
            "is_central": particle < 0,
            "halo_row": hosts["row"],
            "HaloIndex": hosts["HaloIndex"],
            "halo_mass": masses.astype(np.float32),
            "pid": ids,
        }


def occupy_all(
    halos: HodHalos, tracers: Tracers, hosts: Hosts, names: tuple[str, ...]
) -> tuple[dict[str, tuple[Array, Columns]], Array]:
    """By name, each galaxy's place among the hosts, and the galaxies; and the counts of a lack."""
    has_profiles = any(table.satellites == "nfw" for table in tracers.values())
    counting = halos._count_draws if has_profiles else np.empty((0, len(TRACERS)))
    central, firsts, counts, lack = share_out(
        models_of(tracers), hosts, Draws(halos._ranked[1], *halos._draws, counting)
    )
    found = {}
    for name in names:
        table = tracers[name]
        which, particle = list_galaxies(central, firsts, counts, list(tracers).index(name))
        rows = hosts.rows[which]
        chosen = particle >= 0
        carriers = (
            halos._on_profiles(name, rows[chosen], particle[chosen])
            if table.satellites == "nfw"
            else take_rows(halos._particles, particle[chosen])
        )
        biases = table.alpha_c, table.alpha_s
        found[name] = which, halos._galaxies(rows, hosts.masses[which], particle, carriers, biases)
    return found, lack


def populate_all(halos: HodHalos, tracers: Tracers) -> tuple[dict[str, Columns], list[int]]:
    """The galaxies in the box; and the satellites that are wanted, and that lack a particle."""
    mass = halos.halos["mass"]

    def work(ends: tuple[int, int]) -> tuple[dict[str, Columns], Array]:
        masses = mass[slice(*ends)]
        hosts = Hosts(np.arange(*ends), masses, np.full(len(masses), 1 / (1 + halos.redshift)))
        found, lack = occupy_all(halos, tracers, hosts, tuple(tracers))
        for name, (_, rows) in found.items():
            axis = "xyz".index(tracers[name].line_of_sight)
            moved = apply_rsd(
                rows["position"],
                rows["velocity"],
                axis,
                halos.box.size,
                halos.cosmology,
                halos.redshift,
            )
            rows["redshift_space_position"] = moved
        return {name: rows for name, (_, rows) in found.items()}, lack

    tasks = min(len(mass) // _HALOS_PER_TASK + 1, 4 * team().count)
    parts = team().map(work, pairwise(even_edges(len(mass), tasks).tolist()))
    galaxies = {name: join_rows([found[name] for found, _ in parts]) for name in tracers}
    return galaxies, np.sum([lack for _, lack in parts], axis=0).tolist()
