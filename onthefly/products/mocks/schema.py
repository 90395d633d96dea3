"""The parameters and the columns of the galaxies. The manual is made from this."""

from typing import Annotated, Literal

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Fraction,
    Integer,
    LogMass,
    NotNegative,
    Positive,
    Real,
    Seed,
    Table,
    Text,
)
from onthefly.galaxies.mass_function import MassFunction
from onthefly.galaxies.parameters import (
    ElgParameters,
    LrgParameters,
    QsoParameters,
    TracerParameters,
)
from onthefly.io.columns import Column
from onthefly.io.format import TRACERS
from onthefly.products.lightcone.schema import HALO_COLUMNS


class ShamParameters(Table):
    """Galaxies by abundance matching; on if the table is present. It switches its hosts on."""

    enabled: Flag = True
    hosts: Literal["clumps", "subhalos"] | None = None
    """What holds the galaxies. Default: subhalos; but clumps for snapshots without `[subhalos]`,
    and for mocks of a run that has only those"""
    recipe: Literal["virial", "acacia"] | None = None
    """The peak virial mass, with orphans that merge; or the ACACIA paper's peak of the finder's own
    mass, with orphans that last. Default: the first, unless the clumps have no `histories`"""
    stellar_mass_function: MassFunction | None = None
    """Match to this, in place of Behroozi et al.'s relation: `"baldry2012"`, the path of a table,
    or its rows. They are log10 of the mass in Msun, and galaxies per Mpc³ and dex, with no h"""
    mass_function_column: Text | Integer | None = None
    """Of the density in such a table: its name, or its number from 1. Default: as it shows"""
    mass_function_unit: Positive | None = None
    """What 1 in that column is, per Mpc³ and dex. Default: what the heading says, or 1"""
    rank_by: Literal["peak_vcirc_max", "peak_mass"] = "peak_vcirc_max"
    """What is matched to that function"""
    scatter_dex: Annotated[Real, Field(ge=0, le=0.5)] = 0.2
    """Of the stellar mass in that match"""
    seed: Seed = 1
    """Of the scatter"""
    scatter: Flag = True
    """Log-normal: `scatter_dex`, or Behroozi et al.'s 0.22 dex or so"""
    orphans: Flag = True
    """Give orphans galaxies too"""
    min_stellar_mass: NotNegative | None = None
    """The lightest galaxy that is written, in Msun. Default: that above which nine tenths are
    expected in hosts of 100 particles or more, at the last epoch"""
    line_of_sight: Literal["x", "y", "z"] = "z"
    """For redshift-space positions in the box"""


class HodParameters(Table):
    """Galaxies by a halo occupation distribution; on if the table is present.

    It switches on halos, subsamples, cleaning, and for light cones trees. The seven defaults are
    Table 2 of Bose et al., for cleaned halos and then for raw ones.
    """

    enabled: Flag = True
    seed: Seed = 1
    """Of all its draws"""
    cleaned: Flag | None = None
    """Populate the cleaned halos. Default: true, unless a run has `cleaning.enabled = false`"""
    log_m_cut: LogMass | None = None
    """log10 of the mass (Msun/h) at which half of the halos have a central.
    Default: 12.857 or 12.887"""
    log_m1: LogMass | None = None
    """log10 of the mass for one satellite. Default: 14.055 or 14.387"""
    sigma: Positive | None = None
    """The width of the cut-off in log10 M. Default: 10^-1.807 or 10^-2.651"""
    alpha: NotNegative | None = None
    """The satellites' slope. Default: 1.189 or 0.813"""
    kappa: NotNegative | None = None
    """Satellites start at this many times M_cut. Default: 0.343 or 0.335"""
    alpha_c: NotNegative | None = None
    """A central's random velocity, over the halo's dispersion. Default: 0.227 or 0.226"""
    alpha_s: NotNegative | None = None
    """A satellite's velocity in its halo, over its particle's. Default: 0.913 or 1.217"""
    incompleteness: Fraction = 1.0
    """The share of the galaxies that is kept"""
    allow_incomplete: Flag = False
    """Go on even if over a tenth of the galaxies would be in halos too small to find, or of the
    satellites would lack a subsample particle. Those are then missing"""
    subsample: Literal["A", "B", "AB"] = "AB"
    """The particles that can carry satellites"""
    line_of_sight: Literal["x", "y", "z"] = "z"
    """For redshift-space positions in the box"""


class GalaxyParameters(Table):
    sham: ShamParameters | None = None
    hod: HodParameters | None = None
    lrg: LrgParameters | None = None
    elg: ElgParameters | None = None
    qso: QsoParameters | None = None

    @property
    def tracers(self) -> dict[str, TracerParameters]:
        """Those that are on, in the order of their draw."""
        return {name: getattr(self, name) for name in TRACERS if name in self.enabled}

    @property
    def enabled(self) -> list[str]:
        """The names of the models that are on."""
        return [name for name, model in self if model is not None and model.enabled]


class Tables(Table):
    """What this product adds to a parameter file."""

    galaxies: GalaxyParameters = GalaxyParameters()


GALAXY_COLUMNS = {
    **HALO_COLUMNS,
    "position": Column("float32", "Mpc/h", "Comoving position"),
    "velocity": Column("float32", "km/s", "Peculiar velocity"),
    "redshift_space_position": Column(
        "float32", "Mpc/h", "As seen from afar along the line of sight"
    ),
    "is_central": Column("bool", "1", "The galaxy at the centre of a main halo"),
    "pid": Column(
        "uint64", "1", "ID of a satellite's particle; 0 for a central, or one on a profile"
    ),
    "stellar_mass": Column("float32", "Msun", "Stellar mass, with no h"),
    "is_orphan": Column("bool", "1", "Its clump or subhalo is lost, and it follows a particle"),
    "peak_mass": Column(
        "float64", "Msun/h", "The greatest mass that its host has had, by the recipe"
    ),
    "branch": Column("int64", "1", "Its name, the same at every epoch"),
    "clump": Column("int64", "1", "Row of its clump, or of the one that holds an orphan; or -1"),
    "subhalo": Column("int64", "1", "Its row among the subhalos"),
    "main_halo": Column("int64", "1", "Row of that one's outermost host; or -1"),
}


COLUMNS = {"Galaxies": GALAXY_COLUMNS}
"""By their headings in the manual."""
