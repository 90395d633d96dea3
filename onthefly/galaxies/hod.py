"""The seven-parameter halo occupation distribution of Bose et al. (2022), section 4.7.

All random numbers are drawn once, when the halos are loaded. A model is then only a set of
thresholds on them, so that mocks change smoothly with its parameters.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.initial.spectrum import eisenstein_hu
from nbody.kernels.arrays import Array, Columns, even_edges, join_rows, offsets_of, take_rows
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.random import normal, scramble, uniform
from onthefly.galaxies.completeness import (
    LEAST_SIZE,
    expected_halos,
    refuse_uncarried,
    refuse_unresolved,
)
from onthefly.galaxies.occupation import THOUSAND
from onthefly.galaxies.rsd import apply_rsd
from onthefly.io.catalogs import Catalogs
from onthefly.statistics.pairs import team

_NEGLIGIBLE = 7.0  # √2 σ below the cut-off: a chance of 1e-23, which no draw can meet
HALOS_PER_TASK = 50_000
_NO_PARTICLES: Columns = {
    "pid": np.empty(0, "u8"),
    "pos": np.empty(0, "3f4"),
    "vel": np.empty(0, "3f4"),
}


class _Numbers(NamedTuple):
    log_m_cut: float
    log_m1: float
    sigma: float
    alpha: float
    kappa: float
    incompleteness: float


@dataclass(frozen=True)
class Hod:
    """Masses are in Msun/h, and logarithms to base 10. The defaults are the cleaned best fit.

    ⟨N_cen⟩ = incompleteness · erfc[log(M_cut/M) / (√2 σ)] / 2, and
    ⟨N_sat⟩ = [(M - κ M_cut) / M_1]^α ⟨N_cen⟩. Centrals move by `alpha_c` times the halo's
    dispersion, and satellites at `alpha_s` times their particle's speed within the halo.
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
        """The paper's Table 2: BOSS CMASS at z = 0.5, on cleaned or raw halos."""
        return cls() if cleaned else cls(12.887, 14.387, 10**-2.651, 0.813, 0.335, 0.226, 1.217)

    def occupations(self, masses: ArrayLike) -> tuple[Array, Array]:
        """⟨N_cen⟩ and ⟨N_sat⟩ of halos of these masses."""
        values = np.array(masses, np.float64)
        centrals, satellites = _occupations(values.ravel(), self._numbers)
        return centrals.reshape(values.shape), satellites.reshape(values.shape)

    @property
    def _numbers(self) -> _Numbers:
        return _Numbers(*(float(getattr(self, name)) for name in _Numbers._fields))


class HodHalos:
    """One epoch's halos and their particles, ready to be populated again and again.

    `halos` has `HaloIndex`, `row`, `mass`, `position`, `velocity` and `sigmav3d`. Halo i has
    `counts[i]` consecutive rows of `particles`, which has `pid`, `pos` and `vel`.
    """

    _MORE_COLUMNS: ClassVar[dict[str, str]] = {}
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
        keys, owner = (
            halos["HaloIndex"].astype(np.uint64),
            np.repeat(np.arange(len(counts)), counts),
        )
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
        """The halos in these `rows` of a run's catalogue, with their subsample particles.

        They refuse a model whose galaxies they cannot hold, unless `allow_incomplete`.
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
        growth = self.cosmology.growth(1 / (1 + self.redshift)).first
        spectrum = eisenstein_hu(self.cosmology.with_guesses())
        return expected_halos(self.box, spectrum, LEAST_SIZE, np.array([growth]))

    def mean_density(self, hod: Hod) -> float:
        """The galaxies that the formulas give these halos, per (Mpc/h)³."""
        return float(np.sum(hod.occupations(self.halos["mass"]))) / self.box.size**3

    def populate(self, hod: Hod, axis: int = 2) -> Columns:
        """The galaxies, halo by halo with the central first. The line of sight is along `axis`.

        The columns are `position`, `velocity`, `redshift_space_position`, `is_central`,
        `halo_row`, `HaloIndex`, `halo_mass` and `pid` (a satellite's particle, or else 0).
        """
        galaxies, wanted, lacking = populate(self, hod, axis)
        if self._fewest is not None and lacking > THOUSAND:
            refuse_uncarried("this HOD", wanted, lacking)
        return galaxies

    def occupy(self, hod: Hod, rows: Array, masses: Array) -> tuple[Array, Columns]:
        """The galaxies of these halos if they had these masses, and each one's place in `rows`."""
        which, particle = _choose(rows, masses, *self._draws, hod._numbers)
        carriers, biases = (
            take_rows(self._particles, particle[particle >= 0]),
            (hod.alpha_c, hod.alpha_s),
        )
        return which, self._galaxies(rows[which], masses[which], particle, carriers, biases)

    def _galaxies(
        self,
        halo: Array,
        masses: Array,
        particle: Array,
        carriers: Columns,
        biases: tuple[float, float],
    ) -> Columns:
        """Given each one's halo; `carriers` are for those whose `particle` is not -1."""
        satellites, hosts = np.flatnonzero(particle >= 0), take_rows(self.halos, halo)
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


def populate(halos: HodHalos, hod: Hod, axis: int) -> tuple[Columns, int, int]:
    """`HodHalos.populate`, with the satellites that are wanted and that no particle can carry."""
    if axis not in (0, 1, 2):
        raise InputError(f"axis must be 0, 1 or 2, not {axis!r}")
    halos._refuse_unresolved("this HOD", hod.occupations)
    mass, place = halos.halos["mass"], (halos.box.size, halos.cosmology, halos.redshift)

    def work(ends: tuple[int, int]) -> tuple[Columns, tuple[int, int]]:
        masses = mass[slice(*ends)]
        galaxies = halos.occupy(hod, np.arange(*ends), masses)[1]
        moved = apply_rsd(galaxies["position"], galaxies["velocity"], axis, *place)
        lack = _lack(masses, halos._draws[1][ends[0] :], hod._numbers)
        return galaxies | {"redshift_space_position": moved}, lack

    tasks = min(len(mass) // HALOS_PER_TASK + 1, 4 * team().count)
    parts = team().map(work, pairwise(even_edges(len(mass), tasks).tolist()))
    wanted, lacking = map(sum, zip(*(lack for _, lack in parts), strict=True))
    return join_rows([galaxies for galaxies, _ in parts]), wanted, lacking


def most_galaxies(halos: HodHalos) -> Array:
    """What each halo could hold under any model."""
    counts: Array = 1 + np.diff(halos._draws[1])
    return counts


@inlined
def _means(mass: float, hod: _Numbers, cutoff: float, pivot: float) -> tuple[float, float]:
    central = (
        hod.incompleteness * math.erfc(np.log10(cutoff / mass) / (math.sqrt(2) * hod.sigma)) / 2
    )
    excess = (mass - hod.kappa * cutoff) / pivot
    return central, central * min(excess**hod.alpha, 1e300) if excess > 0 else 0.0


@kernel
def _occupations(masses: Array, hod: _Numbers) -> tuple[Array, Array]:
    centrals, satellites = np.zeros(len(masses)), np.zeros(len(masses))
    cutoff, pivot = 10**hod.log_m_cut, 10**hod.log_m1
    lightest = cutoff * 10 ** (-_NEGLIGIBLE * math.sqrt(2) * hod.sigma)
    for halo in range(len(masses)):
        if masses[halo] > lightest:
            centrals[halo], satellites[halo] = _means(masses[halo], hod, cutoff, pivot)
    return centrals, satellites


@kernel
def _lack(masses: Array, offsets: Array, hod: _Numbers) -> tuple[int, int]:
    satellites, wanted, lacking = _occupations(masses, hod)[1], 0, 0
    for halo in range(len(masses)):
        mean = int(THOUSAND * min(satellites[halo], 1e6))
        wanted += mean
        lacking += max(0, mean - THOUSAND * (offsets[halo + 1] - offsets[halo]))
    return wanted, lacking


@kernel
def _choose(
    rows: Array, masses: Array, central_draws: Array, offsets: Array, draws: Array, hod: _Numbers
) -> tuple[Array, Array]:
    """Each galaxy's place in `rows`, and its particle, or -1 for a central."""
    centrals, satellites = _occupations(masses, hod)
    counts, total = np.zeros(len(rows), np.int64), 0
    for index in range(len(rows)):
        if centrals[index] > 0:
            first, particles = offsets[rows[index]], offsets[rows[index] + 1] - offsets[rows[index]]
            chance, lucky = satellites[index] / max(1, particles), 0
            while lucky < particles and draws[first + lucky] < chance:
                lucky += 1
            counts[index] = lucky
            centrals[index] = central_draws[rows[index]] < centrals[index]
            total += counts[index] + int(centrals[index])
    which, particle, made = np.empty(total, np.int64), np.full(total, -1), 0
    for index in range(len(rows)):
        if centrals[index]:
            which[made] = index
            made += 1
        for number in range(counts[index]):
            which[made], particle[made] = index, offsets[rows[index]] + number
            made += 1
    return which, particle
