"""The tables of the products. Their docstrings are the manual: see `manual.py`."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from onthefly.config.values import (
    Flag,
    Fraction,
    Integer,
    LogMass,
    NotNegative,
    Pair,
    Positive,
    Real,
    Redshifts,
    Seed,
    Table,
    Text,
    Triple,
)
from onthefly.galaxies.mass_function import MassFunction
from onthefly.galaxies.parameters import (
    ElgParameters,
    LrgParameters,
    QsoParameters,
    TracerParameters,
)
from onthefly.io.format import TRACERS


class HaloParameters(Table):
    """CompaSO halos."""

    enabled: Flag = True
    """Write the halo columns. Halos are also found, unwritten, if trees or a hook need them"""
    min_particles: Annotated[Integer, Field(ge=2)] = 35
    """The smallest halo that is kept"""
    linking_length: Annotated[Real, Field(ge=0.05, le=0.5)] = 0.25
    """Of L0 groups, in mean particle spacings"""
    l0_density: Annotated[Real, Field(ge=0, le=200)] = 60.0
    """The kernel density, over the mean, that L0 members exceed. It is scaled by Bryan and Norman's
    fit, as L1's 200 is"""
    eligibility: Annotated[Real, Field(gt=0, le=1)] = 0.8
    """No nucleus lies within this share of another's radius"""
    structure: Flag = True
    """Add M200c, M200m, M500c, Mvir, their radii, `parent`, concentration and spin"""
    checks: Flag = False
    """Add the unbound fractions, the virial ratio and the shrinking-sphere centre"""
    lightcone: Flag | None = None
    """Write the halos that cross each light cone. Default: if halos and trees are on"""


class SubsampleParameters(Table):
    """The same particles at every epoch. Associations and light cones use both, written or not."""

    enabled: Flag = True
    """Write them at each epoch. Without halos nothing is tagged"""
    fraction_a: Fraction = 0.03
    """The share of the particles in subsample A"""
    fraction_b: Fraction = 0.07
    """The share in subsample B"""

    @property
    def fractions(self) -> tuple[float, float]:
        """Both shares."""
        return self.fraction_a, self.fraction_b

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fraction_a + self.fraction_b > 1 + 1e-12:
            raise ValueError("fraction_a and fraction_b must not add up to more than 1")
        return self


class TreeParameters(Table):
    """Merger trees of the halos."""

    enabled: Flag | None = None
    """Default: as `halos.enabled`"""
    tracers: Annotated[Integer, Field(ge=1)] = 200
    """The densest particles of each halo that are followed to the next epoch"""
    links: Literal["tracers", "associations"] = "tracers"
    """What the trees are built from"""
    histories: Flag = True
    """Add each halo's peak Vmax and formation redshift to its catalogue"""
    prune: Flag = False
    """Leave out the trees that end before the last epoch"""


class AssociationParameters(Table):
    """AbacusSummit's matching of subsamples to the two epochs before."""

    enabled: Flag | None = None
    """Default: as `trees.enabled`"""
    radius: Positive | None = None
    """How far off a progenitor may be. Default: AbacusSummit's 4, and more in proportion where the
    growth factor has risen by over 0.1 since the earlier epoch"""


class CleaningParameters(Table):
    """AbacusSummit's merging of halos that were once far heavier."""

    enabled: Flag | None = None
    """Default: as `associations.enabled`"""
    kappa: Annotated[Real, Field(gt=1)] = 2.0
    """A halo is merged away if its main branch was once this many times as heavy"""
    stay_merged: Flag = False
    """Keep it merged at later epochs, as Bose et al. describe"""
    merge_splits: Flag = False
    """Also merge potential splits, as the CompaSO paper describes"""
    merge_to_nearest: Flag = False
    """As the last resort take the nearest halo that is heavy enough, as Bose et al. describe, and
    not the heaviest"""


class ClumpParameters(Table):
    """PHEW's halos and subhalos, with their trees; on if the table is present.

    Densities are over the particles' mean, and the defaults are the ACACIA paper's.
    """

    enabled: Flag = True
    density_threshold: Positive = 80.0
    """The outer boundary. At least `refine_particles`"""
    saddle_threshold: Positive = 200.0
    """Peaks that touch above this are one halo"""
    relevance_threshold: Annotated[Real, Field(ge=1)] = 3.0
    """A peak under this many times its saddle is noise"""
    min_particles: Annotated[Integer, Field(ge=2)] = 10
    """The fewest bound members of a clump"""
    refine_particles: Annotated[Integer, Field(ge=2, le=10_000)] = 8
    """The count at which a cell splits"""
    levels: Annotated[Integer, Field(ge=1, le=16)] = 6
    """How many times it may"""
    unbinding: Literal["strict", "loose"] = "strict"
    """Loose binding keeps particles whose orbits cross the clump's border"""
    stable_hosts: Flag = True
    """Let the previous epoch decide which of two similar peaks is the host"""
    tracers: Annotated[Integer, Field(ge=1)] = 200
    """The most bound particles that are followed"""
    masses: Literal["exclusive", "inclusive"] = "exclusive"
    """Whether the merit of a link uses `N` or `N_inclusive`"""
    orphan_epochs: Annotated[Integer, Field(ge=0)] = 0
    """Drop an orphan after this many epochs; 0 is never"""
    histories: Flag = True
    """Add the peak virial mass and peak Vmax, and flag the orphans that have had time to merge"""
    members: Flag = False
    """Write the IDs of each clump's members, and its centre of mass"""
    prune: Flag = False
    """Leave out the trees that end before the last epoch"""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.density_threshold < self.refine_particles:
            raise ValueError("density_threshold must be at least refine_particles")
        return self


class SubhaloParameters(Table):
    """Subhalos by their history, with their trees; on if the table is present.

    Their hosts are the L0 groups of `[halos]`.
    """

    enabled: Flag = True
    min_particles: Annotated[Integer, Field(ge=5)] = 20
    """With fewer bound particles a subhalo becomes an orphan"""
    interval: Positive = 0.1
    """Between epochs, follow them unwritten after any step that ends this long, in ln a, after they
    were last followed. It changes no trajectory"""
    outskirts: Flag = True
    """A central keeps its bound particles that leave its group. HBT-HERONS's does not"""
    sinking: Flag = True
    """Merge a subhalo whose core has come to rest in a host's"""
    members: Flag = False
    """Write the IDs of each subhalo's bound particles, most bound first"""
    prune: Flag = False
    """Leave out the trees that end before the last epoch"""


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


class LightConeParameters(Table):
    """One table for each observer, who is at z = 0.

    Angles are in degrees; RA runs from +x towards +y, and Dec is +90 along +z. A direction must
    pass both the cap and the ranges.
    """

    enabled: Flag = True
    observer: Triple
    """Position, inside the box or not"""
    max_redshift: Positive
    """The depth. The box is repeated as far as needed"""
    min_redshift: NotNegative = 0.0
    """Where the cone ends, unless the run ends earlier"""
    nside: Annotated[Integer, Field(ge=1, le=2**17)] = 64
    """Of the HEALPix maps; a power of two"""
    direction: Triple = (0.0, 0.0, 1.0)
    """The middle of a circular cap. Default: where the box's repeats line up least; or +z for a
    hemisphere or more, with ranges, or within one box"""
    half_angle: Annotated[Real, Field(gt=0, le=180)] = 180.0
    """Its radius"""
    ra_range: Pair = (0.0, 360.0)
    """`[330, 30]` wraps through RA 0"""
    dec_range: Pair = (-90.0, 90.0)
    """From south to north"""
    subsample_b: Flag = True
    """Write the particles of subsample B as well as A. They are most of a deep cone's bytes"""
    source_redshifts: Redshifts = ()
    """Write maps of convergence and shear for sources there, when the run ends at z = 0"""
    shear_margin: NotNegative | None = None
    """Shear depends on the mass beside the cone, so that is counted too, out to this distance.
    Default: 250, or the box's side if that is less"""

    @property
    def has_margin(self) -> bool:
        """Whether any mass is counted beside it."""
        is_whole_sky = self.sky[1:] == (180, (0, 360), (-90, 90))
        return bool(self.shear_margin) and not is_whole_sky

    def widened(self, angle: float) -> Self:
        """The cone of at least all directions within this many degrees of its own."""
        (left, right), (south, north) = self.ra_range, self.dec_range
        highest, width = max(abs(south), abs(north)), (right - left) % 360 or 360
        ra_range = 0.0, 360.0
        if highest + angle < 90:
            sine = math.sin(math.radians(angle)) / math.cos(math.radians(highest))
            if width + 2 * (more := math.degrees(math.asin(sine))) < 360:
                ra_range = left - more, left + width + more
        return self.model_copy(
            update={
                "half_angle": min(180.0, self.half_angle + angle),
                "ra_range": ra_range,
                "dec_range": (max(-90.0, south - angle), min(90.0, north + angle)),
            }
        )

    def share_of(self, fractions: tuple[float, float]) -> float:
        """The share of the particles that it writes, given those of subsamples A and B."""
        return sum(fractions) if self.subsample_b else fractions[0]

    @property
    def sky(self) -> tuple[tuple[float, ...], float, tuple[float, ...], tuple[float, ...]]:
        """The keys that say which part of the sky the cone covers."""
        return self.direction, self.half_angle, self.ra_range, self.dec_range

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.nside & (self.nside - 1):
            raise ValueError(f"nside must be a power of two, not {self.nside}")
        if self.min_redshift >= self.max_redshift:
            raise ValueError("min_redshift must be less than max_redshift")
        if not any(self.direction):
            raise ValueError("direction must not be zero")
        if not -90 <= self.dec_range[0] < self.dec_range[1] <= 90:
            raise ValueError("dec_range must ascend, between -90 and 90 degrees")
        if not 0 < abs(self.ra_range[1] - self.ra_range[0]) <= 360:
            raise ValueError("ra_range must span more than 0 and at most 360 degrees")
        return self


class StatisticsParameters(Table):
    """The matter power spectrum, and a picture of a slice, at each epoch."""

    enabled: Flag = True


class ReportParameters(Table):
    """report.html, written when the run ends."""

    enabled: Flag = True
