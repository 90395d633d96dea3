"""Every parameter, with its type, range and default. The docstrings are the manual."""

import typing
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from nbody.cosmology import Cosmology
from onthefly.parameters import products
from onthefly.parameters.values import (
    Flag,
    Fraction,
    Integer,
    Positive,
    Real,
    Redshift,
    Redshifts,
    Seed,
    Table,
    Text,
    as_list,
)

FILE_KEYS = ("file", "length_unit", "mass_unit", "velocities")
"""The keys of `[initial]` that are about a file, and not about a seed."""


class BoxParameters(Table):
    """Not needed with `initial.file`. If both are given they must agree."""

    size: Positive | None = None
    """Side of the periodic cube"""
    particles_per_side: Annotated[Integer, Field(ge=2, le=2**15)] | None = None
    """2 to 32768. Twice this is the FFT length, so small prime factors are fastest"""


class CosmologyParameters(Table):
    """Flat, with no radiation. The defaults are AbacusSummit's c000.

    A snapshot's header overrides the defaults, and a key here overrides the header, with a note.
    """

    omega_m: Annotated[Real, Field(gt=0, le=1)] = Cosmology.omega_m
    """All matter"""
    omega_smooth: Fraction = Cosmology.omega_smooth
    """The part of it with no particles (massive neutrinos). With a snapshot, the default is what
    its particle mass leaves of `omega_m`, if that is 0.1% to 10% of it, and otherwise 0"""
    omega_b: Fraction = Cosmology.omega_b
    """Baryons; they shape the linear spectrum only"""
    h: Annotated[Real, Field(gt=0, le=2)] = Cosmology.h
    """H0 over 100 km/s/Mpc"""
    n_s: Annotated[Real, Field(ge=-3, le=4)] = Cosmology.n_s
    """Primordial slope"""
    sigma8: Positive = Cosmology.sigma8
    """Of the clustering matter (cold and baryons), linear, at z = 0"""
    w0: Annotated[Real, Field(ge=-5, lt=0)] = Cosmology.w0
    """Dark energy has w = w0 + wa (1 - a)"""
    wa: Annotated[Real, Field(ge=-5, le=5)] = Cosmology.wa
    """w0 + wa must be negative"""


class InitialParameters(Table):
    """Where the particles come from: a seed, or a file."""

    redshift: Redshift = 49.0
    """The start"""
    seed: Seed = 1
    """The same seed and box size give the same large-scale modes at any resolution"""
    power_spectrum: Text = "eisenstein_hu"
    """Or `"camb"` (needs the `camb` extra), or the path of a table"""
    power_spectrum_redshift: Redshift = 0.0
    """The redshift of the table"""
    rescale_to_sigma8: Flag | None = None
    """Otherwise a table keeps its own amplitude; the other two spectra are always scaled.
    Default: if `cosmology.sigma8` is given"""
    fixed_amplitude: Flag = False
    """Every mode gets exactly its expected power"""
    invert_phases: Flag = False
    """Reverses the sign of the linear field, for a paired run"""
    file: Text | None = None
    """A snapshot to start from, instead of the keys above"""
    length_unit: Literal["Mpc/h", "kpc/h", "Mpc", "kpc"] | None = None
    """Of that file, or of those given to `analyze`.
    Default: what the file states or its mass shows"""
    mass_unit: Positive | None = None
    """Likewise: in Msun/h, or in Msun if lengths have no h.
    Default: what the file states, or 1e10"""
    velocities: Literal["gadget", "peculiar"] | None = None
    """Whether the file's are divided by √a.
    Default: peculiar for SWIFT and Abacus, and else GADGET's"""


class GravityParameters(Table):
    """The forces, and what computes them."""

    softening: Positive | None = None
    """Plummer-equivalent length, in proper Mpc/h. Default: spacing / 40"""
    softening_max: Positive | None = None
    """Its comoving cap. Set both equal for a softening that is comoving until z = 0.
    Default: 0.3 × spacing"""
    accuracy: Literal["fast", "standard", "high"] = "standard"
    """Trades time for error in the forces and the steps"""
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
    progress: Literal["auto", "bar", "lines", "none"] = "auto"
    """`"auto"` is a bar on a terminal, and lines elsewhere"""

    @property
    def final_redshift(self) -> float:
        """Where the run ends: at its last epoch or snapshot."""
        return min(self.redshifts + self.snapshots)


class CheckpointParameters(Table):
    """A value of 0 switches a rule off."""

    every_steps: Annotated[Integer, Field(ge=0)] = 0
    """Write one after every so many steps"""
    every_minutes: Annotated[Real, Field(ge=0)] = 30.0
    """Write one when the last is this old"""
    wall_limit_minutes: Annotated[Real, Field(ge=0)] = 0.0
    """Write one and exit with 75 before this much time has passed"""
    at_end: Flag = True
    """Write one after the last step, from which the run can be extended"""


class ResourceParameters(Table):
    """Checks before the run starts."""

    enforce: Flag = True
    """Refuse a run whose estimated memory or disk is more than there is"""


class Parameters(Table):
    """A whole parameter file."""

    box: BoxParameters = BoxParameters()
    cosmology: CosmologyParameters = CosmologyParameters()
    initial: InitialParameters = InitialParameters()
    gravity: GravityParameters = GravityParameters()
    output: OutputParameters = OutputParameters()
    halos: products.HaloParameters = products.HaloParameters()
    subsamples: products.SubsampleParameters = products.SubsampleParameters()
    trees: products.TreeParameters = products.TreeParameters()
    associations: products.AssociationParameters = products.AssociationParameters()
    cleaning: products.CleaningParameters = products.CleaningParameters()
    clumps: products.ClumpParameters = products.ClumpParameters(enabled=False)
    galaxies: products.GalaxyParameters = products.GalaxyParameters()
    lightcone: Annotated[tuple[products.LightConeParameters, ...], BeforeValidator(as_list)] = ()
    statistics: products.StatisticsParameters = products.StatisticsParameters()
    report: products.ReportParameters = products.ReportParameters()
    checkpoint: CheckpointParameters = CheckpointParameters()
    resources: ResourceParameters = ResourceParameters()

    def changed(self, **tables: dict[str, Any]) -> "Parameters":
        """A copy with new values for some keys of some tables."""
        new = {name: getattr(self, name).model_copy(update=keys) for name, keys in tables.items()}
        return self.model_copy(update=new)

    def as_tables(self) -> dict[str, Any]:
        """The tables as a TOML file holds them. With `initial.file`, seeding keys are left out."""
        tables = self.model_dump(mode="json", exclude_none=True)
        if self.initial.file is not None:
            tables["initial"] = {
                key: value for key, value in tables["initial"].items() if key in FILE_KEYS
            }
        return {name: table for name, table in tables.items() if table}


def all_tables(model: type[Table] = Parameters, prefix: str = "") -> dict[str, type[Table]]:
    """The class of every table, by its dotted name."""
    tables: dict[str, type[Table]] = {}
    for name, field in model.model_fields.items():
        kind = (*typing.get_args(field.annotation), field.annotation)[0]
        if isinstance(kind, type) and issubclass(kind, Table):
            tables |= {f"{prefix}{name}": kind, **all_tables(kind, f"{prefix}{name}.")}
    return tables
