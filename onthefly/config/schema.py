"""Every general parameter, with its type, range and default. The docstrings are the manual."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, WrapValidator

from nbody.cosmology import SPECTRUM_FIELDS, Cosmology
from onthefly.config.values import (
    Flag,
    Fraction,
    Integer,
    NotNegative,
    Positive,
    Real,
    Redshift,
    Redshifts,
    Seed,
    Table,
    Text,
    as_list,
)

FILE_KEYS = ("file", "length_unit", "mass_unit", "velocity_unit", "velocities", "fingerprint")
"""The keys of `[initial]` that are about a file, and not about a seed."""

_LAST_TABLES = ("report", "checkpoint", "resources", "suite")
_RECORDED_IF_USED = (*SPECTRUM_FIELDS, "running", "n_eff")
_Masses = Annotated[tuple[Annotated[Real, Field(ge=0, le=100)], ...], Field(max_length=6)]

_Preset = Literal[
    "abacus_c000", "abacus_c001", "abacus_c002", "abacus_c003", "abacus_c004", "planck18", "quijote"
]


def _all_or_redshift(value: Any, _: object) -> float | str:
    return "all" if value == "all" else TypeAdapter(Redshift).validate_python(value)


def _seeds(value: Any) -> Any:
    if not isinstance(value, str):
        return as_list(value)
    ends = re.fullmatch(r"\s*(\d+)\s*\.\.\s*(\d+)\s*", value)
    if not ends or not 0 <= int(ends[2]) - int(ends[1]) < 10**6:
        raise ValueError(f'must be a list of seeds, or a range such as "1..100", not "{value}"')
    return list(range(int(ends[1]), int(ends[2]) + 1))


class BoxParameters(Table):
    """Not needed with `initial.file`. If both are given they must agree."""

    size: Positive | None = None
    """Side of the periodic cube"""
    particles_per_side: Annotated[Integer, Field(ge=2, le=2**15)] | None = None
    """2 to 32768. Twice this is the FFT length, so small prime factors are fastest"""


class CosmologyParameters(Table):
    """Flat. The defaults are AbacusSummit's c000.

    With a snapshot the defaults do not apply: a value is that of a key here, or else the header's.
    The run logs where each came from.
    """

    preset: _Preset | None = Field(default=None, exclude=True)
    """Values by name, which other keys override; the Ω's that are left stay as they are if `h`
    changes. Planck's is that with lensing and BAO, as in astropy"""
    omega_m: Annotated[Real, Field(gt=0, le=1)] = Cosmology.omega_m
    """All matter"""
    omega_smooth: Fraction = Cosmology.omega_smooth
    """The part of it with no particles (massive neutrinos). With a snapshot, the default is what
    its particle mass leaves of `omega_m`, if that is 0.1% to 10% of it, and otherwise 0"""
    omega_b: Fraction = Cosmology.omega_b
    """Ω_b; baryons shape the linear spectrum only. A value from 0.015 to 0.0295 could be CLASS's
    `omega_b`, and is refused unless `omega_b_h2` confirms it"""
    omega_b_h2: Annotated[Real, Field(ge=0, le=4)] | None = None
    """Ω_b h², in place of `omega_b`: CLASS's `omega_b`, and CAMB's `ombh2`"""
    omega_cdm_h2: Annotated[Real, Field(gt=0, le=4)] | None = None
    """Ω_cdm h², in place of `omega_m`, which is then its sum with the baryons and neutrinos"""
    h: Annotated[Real, Field(gt=0, le=2)] = Cosmology.h
    """H0 over 100 km/s/Mpc"""
    n_s: Annotated[Real, Field(ge=-3, le=4)] = Cosmology.n_s
    """Primordial slope"""
    sigma8: Positive = Cosmology.sigma8
    """Of the clustering matter (cold and baryons), linear, at z = 0"""
    sigma8_cold: Positive | None = None
    """The same, by a name that says so"""
    sigma8_total: Positive | None = None
    """Of all matter, with the neutrinos, as Planck and most papers quote it; in place of `sigma8`.
    It is 0.4% lower for 0.06 eV. With neutrinos it needs CAMB"""
    w0: Annotated[Real, Field(ge=-5, lt=0)] = Cosmology.w0
    """Dark energy has w = w0 + wa (1 - a)"""
    wa: Annotated[Real, Field(ge=-5, le=5)] = Cosmology.wa
    """w0 + wa must be negative"""
    a_s: Annotated[Real, Field(ge=1e-14, le=1e-6)] | None = None
    """The primordial amplitude at 0.05/Mpc, such as 2.083e-9, in place of `sigma8`. Needs CAMB"""
    running: Annotated[Real, Field(ge=-0.2, le=0.2)] = Cosmology.running
    """Of the primordial slope, dn_s / dln k, at 0.05/Mpc"""
    neutrino_masses: Annotated[_Masses, BeforeValidator(as_list)] | None = None
    """In eV, one for each species, in place of `omega_smooth`. They are part of `omega_m`.
    Default: one species, which makes up `omega_smooth`"""
    n_eff: Annotated[Real, Field(ge=0, le=20)] = Cosmology.n_eff
    """The effective number of all neutrinos. Each massive species takes 1.0132 of it"""
    radiation: Flag = Cosmology.radiation
    """Count photons and the neutrinos' motion in the expansion and the growth"""


class InitialParameters(Table):
    """Where the particles come from: a seed, or a file."""

    redshift: Redshift | None = None
    """The start. Default: as late as the resolution and the `order` allow, and before every epoch,
    snapshot and cone"""
    seed: Seed = 1
    """The same seed and box size give the same large-scale modes at any resolution"""
    white_noise: Text | None = None
    """In place of the seed: a `.npy` file of n³ Gaussian numbers of unit variance, one for each
    site of the lattice"""
    noise_fingerprint: Text | None = None
    """A digest of that file. A run replaces any that is given"""
    power_spectrum: Text = "camb"
    """Or `"eisenstein_hu"`, a fit that is 4% off and has no neutrinos; or the path of a table"""
    pivot_redshift: Annotated[Real, Field(ge=0, le=1000)] = 1.0
    """Where CAMB's spectrum is taken, to be scaled back with the run's own growth"""
    power_spectrum_redshift: Redshift = 0.0
    """The redshift of the table, unless its heading or its name gives one"""
    power_spectrum_column: Text | Integer | None = None
    """Of P(k) in the table: its name, or its number from 1. Default: as the table shows"""
    power_spectrum_units: Literal["stated", "h/Mpc", "1/Mpc"] | None = None
    """Of the table's k, and with them of P(k). Default: `"stated"` in the table, or else h/Mpc"""
    power_spectrum_matter: Literal["cold", "total"] | None = None
    """Whether the table is of cold matter and baryons, or has the neutrinos in it and is to be
    converted. Default: as the table shows"""
    power_spectrum_growth: Literal["boltzmann", "own"] | None = None
    """Whether a table of z > 3 is a Boltzmann code's of that time, with radiation, or was scaled
    back by the run's own growth. Default: as its shape shows"""
    power_spectrum_format: Literal["power", "log_power", "log_delta2"] | None = None
    """The table's two columns: k and P(k); their log10; or log10 of k and of k³P/2π², as N-GenIC
    and GADGET-4 take. Default: k and P(k), if they look like that"""
    rescale_to_sigma8: Flag | None = None
    """Otherwise a table keeps its own amplitude; the other two spectra are always scaled.
    Default: if `cosmology.sigma8` is given"""
    fixed_amplitude: Flag = False
    """Every mode gets exactly its expected power"""
    invert_phases: Flag = False
    """Reverses the sign of the linear field, for a paired run"""
    order: Annotated[Integer, Field(ge=1, le=3)] = 3
    """Of Lagrangian perturbation theory: 1, 2 or 3"""
    lattice_correction: Flag = True
    """Make up for the slower growth of waves on a lattice of particles"""
    lattice_redshift: Annotated[Redshift | str, WrapValidator(_all_or_redshift)] | None = None
    """When the waves have the fluid's amplitude. For `"all"` redshifts, the force is corrected. For
    one, the initial particles are, which leaves too much power before it but suits another code.
    Default: `"all"`"""
    lattice_sigma: Positive | None = None
    """The linear rms contrast today up to the Nyquist wavenumber, by which the force's correction
    fades. A run replaces any that is given"""
    lattice_displacement: Positive | None = None
    """Likewise the linear rms displacement today along one axis, in Mpc/h, by which the correction
    for the mesh's own errors fades"""
    f_nl: Annotated[Real, Field(ge=-1e5, le=1e5)] = 0.0
    """Local non-Gaussianity, in the convention of the CMB"""
    file: Text | None = None
    """A snapshot to start from, instead of the keys above"""
    length_unit: Literal["Mpc/h", "kpc/h", "Mpc", "kpc"] | None = None
    """Of that file, or of those given to `analyze`.
    Default: what the file states or its mass shows"""
    mass_unit: Positive | None = None
    """Likewise: in Msun/h, or in Msun if lengths have no h.
    Default: what the file states, or 1e10"""
    velocity_unit: Positive | None = None
    """Likewise, in km/s. If it is given, speeds that look wrong get a note and not a refusal.
    Default: what the file states, or km/s"""
    velocities: Literal["gadget", "peculiar"] | None = None
    """Whether the file's are divided by √a.
    Default: peculiar for SWIFT and Abacus, and else GADGET's"""
    fingerprint: Text | None = None
    """A digest of the file or table, by which `--resume` knows it at another path. A run replaces
    any that is given"""

    @property
    def start(self) -> float:
        """`redshift`, once a plan has settled it."""
        assert self.redshift is not None
        return self.redshift


class GravityParameters(Table):
    """The forces, and what computes them."""

    softening: Positive | None = None
    """Plummer-equivalent length, in proper Mpc/h. Default: spacing / 40"""
    softening_max: Positive | None = None
    """Its comoving cap. Set both equal for a softening that is comoving until z = 0.
    Default: 0.3 × spacing"""
    accuracy: Literal["fast", "standard", "precise", "high"] = "standard"
    """Trades time for error in the forces and the steps"""
    long_steps: Flag = True
    """Kicks that are exact for linear growth and rungs that neighbours share, which allow longer
    steps. `false` gives shorter steps, with a rung for each particle"""
    earlier_steps: Flag = False
    """The presets' longer steps of before version 0.5, which are not converged. A run from then
    keeps them when it is resumed"""
    backend: Literal["auto", "cpu", "cuda"] = "auto"
    """`"auto"` takes GPUs if every rank has one"""
    cuda_aware_mpi: Flag = False
    """Hand MPI device addresses, instead of staging through host memory"""
    threads: Annotated[Integer, Field(ge=0, le=4096)] = 0
    """Per rank. 0 takes `NUMBA_NUM_THREADS` or `OMP_NUM_THREADS`, or else the rank's share of the
    node's cores"""


class OutputParameters(Table):
    """The run ends at the last epoch or snapshot, which may be below 0.

    Steps land on each of them, so these two lists are part of what decides the trajectories.
    """

    directory: Text = "out"
    """Relative to the working directory"""
    redshifts: Redshifts = (0.0,)
    """The analysis epochs, in any order, or `"abacussummit"` for its 33 from z = 8 to 0.1. They
    must differ at three decimals"""
    snapshots: Redshifts = ()
    """Redshifts of full particle dumps; they need not be epochs"""
    cone_interval: NotNegative = 0.15
    """In ln a. Where the epochs are farther apart, or do not span a light cone, its halos and
    galaxies are found at steps between them. It changes no other result. 0 takes only the epochs"""
    progress: Literal["auto", "bar", "lines", "none"] = "auto"
    """`"auto"` is a bar on a terminal, and lines elsewhere"""

    @property
    def final_redshift(self) -> float:
        """Where the run ends: at its last epoch or snapshot."""
        return min(self.redshifts + self.snapshots)


class ReportParameters(Table):
    """report.html, written when the run ends."""

    enabled: Flag = True


class CheckpointParameters(Table):
    """A value of 0 switches a rule off."""

    every_steps: Annotated[Integer, Field(ge=0)] = 0
    """Write one after every so many steps"""
    every_minutes: Annotated[Real, Field(ge=0)] = 30.0
    """Write one when the last is this old"""
    wall_limit_minutes: Annotated[Real, Field(ge=0)] = 0.0
    """Write one and exit with 75 before this much time has passed"""
    warning_seconds: Annotated[Real, Field(ge=0)] = 0.0
    """How long before its limit the scheduler signals. The run warns if that is too late"""
    at_end: Flag = True
    """Write one after the last step, from which the run can be extended"""


class ResourceParameters(Table):
    """Checks before the run starts."""

    enforce: Flag = True
    """Refuse a run whose estimated memory or disk is more than there is"""


class SuiteParameters(Table):
    """Many runs, which `onthefly suite` makes in `output.directory`. See [Suites](suites.md)."""

    seeds: Annotated[tuple[Seed, ...], BeforeValidator(_seeds)] = ()
    """Each point of the design is run with each. `"1..100"` is a range, with both its ends. With
    none, the seed is `initial.seed`"""
    paired: Flag = False
    """Run each again with inverted phases. For fixed and paired runs, set
    `initial.fixed_amplitude` too"""
    design: Text | None = None
    """`"sobol"`, `"latin"`, `"grid"`, `"steps"`, or the path of a table. Default: one point"""
    points: Annotated[Integer, Field(ge=1, le=2**20)] | None = None
    """How many a Sobol or Latin design has"""
    design_seed: Seed = 0
    """Scrambles those two designs"""
    vary: dict[str, Any] = Field(default={})
    """By key, as in `"cosmology.h" = [0.6, 0.8]`: its range; or a grid's values; or the values
    either side of the fiducial one, or the step to them"""
    keep_runs: Flag = True
    """With `false`, a member keeps only its parameters and what `--measure` returned"""


class Parameters(Table):
    """A parameter file's general tables. `onthefly.parameters.schema` adds the products'."""

    box: BoxParameters = BoxParameters()
    cosmology: CosmologyParameters = CosmologyParameters()
    initial: InitialParameters = InitialParameters()
    gravity: GravityParameters = GravityParameters()
    output: OutputParameters = OutputParameters()
    report: ReportParameters = ReportParameters()
    checkpoint: CheckpointParameters = CheckpointParameters()
    resources: ResourceParameters = ResourceParameters()
    suite: SuiteParameters | None = Field(default=None, exclude=True)

    if TYPE_CHECKING:

        def __getattr__(self, table: str) -> Any: ...

    @property
    def cones(self) -> dict[int, Any]:
        """The light cones that are on, by number."""
        return {number: cone for number, cone in enumerate(self.lightcone) if cone.enabled}

    def changed(self, **tables: dict[str, Any]) -> "Parameters":
        """A copy with new values for some keys of some tables."""
        new = {name: getattr(self, name).model_copy(update=keys) for name, keys in tables.items()}
        return self.model_copy(update=new)

    def as_tables(self) -> dict[str, Any]:
        """The tables as a TOML file holds them. Defaults that nothing has used are left out."""
        tables = self.model_dump(mode="json", exclude_none=True)
        for key in set(_RECORDED_IF_USED) - self.cosmology.model_fields_set:
            del tables["cosmology"][key]
        if self.initial.file is not None:
            kept = {*FILE_KEYS, *self.initial.model_fields_set & {"redshift"}}
            tables["initial"] = {
                key: value for key, value in tables["initial"].items() if key in kept
            }
        return {name: tables[name] for name in in_file_order(tables) if tables.get(name)}


def in_file_order(names: Collection[str]) -> list[str]:
    """The products' tables go between those that start a parameter file and those that end it."""
    first = [name for name in Parameters.model_fields if name not in _LAST_TABLES]
    return [*first, *(n for n in names if n not in Parameters.model_fields), *_LAST_TABLES]
