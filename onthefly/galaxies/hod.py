"""The seven-parameter halo occupation distribution of Bose et al. (2022), section 4.7.

All random numbers are drawn once, when the halos are loaded. A model is then only a set of
thresholds on them, so that mocks change smoothly with its parameters.
"""

import dataclasses
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.arrays import Array, Columns, even_edges, join_rows, offsets_of, take_rows
from nbody.box import Box
from nbody.compilation import inlined, kernel
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.random import normal, scramble, uniform
from onthefly.catalogs import Run
from onthefly.galaxies.redshift_space import in_redshift_space
from onthefly.statistics.pairs import team

_NEGLIGIBLE = 7.0  # √2 σ below the cut-off: a chance of 1e-23, which no draw can meet
_HALOS_PER_TASK = 50_000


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
        run: Run,
        redshift: float,
        cleaned: bool = True,
        seed: int = 1,
        samples: str = "AB",
        rows: slice = slice(None),
    ) -> "HodHalos":
        """The halos in these `rows` of a run's catalogue, with their subsample particles."""
        table = run.halos(redshift)
        names = {
            "HaloIndex": "HaloIndex",
            "position": "x_L2com",
            "velocity": "v_L2com",
            "sigmav3d": "sigmav3d_L2com",
        }
        halos = {name: table.read(column, rows) for name, column in names.items()}
        sizes = run.cleaning(redshift).read("N_total", rows) if cleaned else table.read("N", rows)
        halos |= {"mass": sizes * run.box.particle_mass, "row": np.arange(table.row_count)[rows]}
        counts, particles = run.members(redshift, rows, ["pid", "pos", "vel"], samples, cleaned)
        place = run.box, run.cosmology, float(table.attributes["Redshift"])
        return cls(take_rows(halos, sizes > 0), counts[sizes > 0], particles, place, seed)

    def mean_density(self, hod: Hod) -> float:
        """The galaxies that the formulas give these halos, per (Mpc/h)³."""
        return float(np.sum(hod.occupations(self.halos["mass"]))) / self.box.size**3

    def populate(self, hod: Hod, axis: int = 2) -> Columns:
        """The galaxies, halo by halo with the central first. The line of sight is along `axis`.

        The columns are `position`, `velocity`, `redshift_space_position`, `is_central`,
        `halo_row`, `HaloIndex`, `halo_mass` and `pid` (a satellite's particle, or else 0).
        """
        mass, place = self.halos["mass"], (self.box.size, self.cosmology, self.redshift)

        def work(ends: tuple[int, int]) -> Columns:
            rows = np.arange(*ends)
            galaxies = self.occupy(hod, rows, mass[slice(*ends)])[1]
            moved = in_redshift_space(galaxies["position"], galaxies["velocity"], axis, *place)
            return galaxies | {"redshift_space_position": moved}

        tasks = min(len(mass) // _HALOS_PER_TASK + 1, 4 * team().count)
        return join_rows(team().map(work, pairwise(even_edges(len(mass), tasks).tolist())))

    def occupy(self, hod: Hod, rows: Array, masses: Array) -> tuple[Array, Columns]:
        """The galaxies of these halos if they had these masses, and each one's place in `rows`."""
        which, particle = _choose(rows, masses, *self._draws, hod._numbers)
        halo, satellites = rows[which], np.flatnonzero(particle >= 0)
        hosts = take_rows(self.halos, halo)
        carriers = take_rows(self._particles, particle[satellites])
        position, frame = hosts["position"], hosts["velocity"]
        velocity = frame + np.float32(hod.alpha_c) * self._kicks.take(halo, axis=0)
        frame = frame.take(satellites, axis=0)
        velocity[satellites] = frame + np.float32(hod.alpha_s) * (carriers["vel"] - frame)
        ids = np.zeros(len(halo), np.uint64)
        position[satellites], ids[satellites] = carriers["pos"], carriers["pid"]
        return which, {
            "position": position,
            "velocity": velocity,
            "is_central": particle < 0,
            "halo_row": hosts["row"],
            "HaloIndex": hosts["HaloIndex"],
            "halo_mass": masses[which].astype(np.float32),
            "pid": ids,
        }


@inlined
def _means(mass: float, hod: _Numbers, cutoff: float, pivot: float) -> tuple[float, float]:
    central = (
        hod.incompleteness * math.erfc(np.log10(cutoff / mass) / (math.sqrt(2) * hod.sigma)) / 2
    )
    excess = (mass - hod.kappa * cutoff) / pivot
    return central, central * excess**hod.alpha if excess > 0 else 0.0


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
def _choose(
    rows: Array, masses: Array, central_draws: Array, offsets: Array, draws: Array, hod: _Numbers
) -> tuple[Array, Array]:
    """Each galaxy's place in `rows`, and its particle, or -1 for a central.

    A halo with fewer particles than satellites puts several on each, which keeps the mean.
    """
    centrals, satellites = _occupations(masses, hod)
    counts, total = np.zeros(len(rows), np.int64), 0
    for index in range(len(rows)):
        if centrals[index] > 0:
            first, particles = offsets[rows[index]], offsets[rows[index] + 1] - offsets[rows[index]]
            each, chance = divmod(satellites[index] / max(1, particles), 1.0)
            lucky = 0
            while lucky < particles and draws[first + lucky] < chance:
                lucky += 1
            counts[index] = int(each) * particles + lucky
            centrals[index] = central_draws[rows[index]] < centrals[index]
            total += counts[index] + int(centrals[index])
    which, particle, made = np.empty(total, np.int64), np.full(total, -1), 0
    for index in range(len(rows)):
        if centrals[index]:
            which[made] = index
            made += 1
        for number in range(counts[index]):
            first, stop = offsets[rows[index]], offsets[rows[index] + 1]
            which[made], particle[made] = index, first + number % (stop - first)
            made += 1
    return which, particle
