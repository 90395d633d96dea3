"""The tables of the tracers. Their docstrings are the manual: see `manual.py`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from onthefly.config.values import (
    Flag,
    Fraction,
    LogMass,
    NotNegative,
    Positive,
    Real,
    Redshift,
    Seed,
    Table,
)

_Shift = Annotated[Real, Field(ge=-10, le=10)]


class TracerParameters(Table):
    """What all tracers have."""

    enabled: Flag = True
    seed: Seed = 1
    """Of all the tracers' draws. This and the next three hold for all if one table gives them"""
    cleaned: Flag | None = None
    """Populate the cleaned halos. Default: true, unless a run has `cleaning.enabled = false`"""
    subsample: Literal["A", "B", "AB"] = "AB"
    """The particles that can carry satellites"""
    environment_radius: Positive = 5.0
    """A halo's environment is the mass of the halos from its `r98_L2com` to this far. 5 is the
    paper's; abacusutils' code has 10"""
    log_m_cut: LogMass = 12.78
    """log10 of the mass (Msun/h) at the centrals' cut-off"""
    sigma: Positive = 0.17
    """Its width in log10 M"""
    log_m1: LogMass = 13.94
    """log10 of the mass for one satellite"""
    alpha: NotNegative = 1.07
    """The satellites' slope"""
    kappa: NotNegative = 0.55
    """Satellites start at this many times M_cut"""
    incompleteness: Fraction = 1.0
    """The share of the galaxies that is kept"""
    allow_incomplete: Flag = False
    """Go on even if over a tenth of the galaxies would be in halos too small to find, or of the
    satellites would lack a subsample particle. Those are then missing"""
    alpha_c: NotNegative = 0.0
    """A central's random velocity, over the halo's dispersion"""
    alpha_s: NotNegative = 1.0
    """Multiplies a satellite's velocity in its halo"""
    satellites: Literal["particles", "nfw"] = "particles"
    """Where they are put"""
    a_cent: _Shift = 0.0
    """Added to `log_m_cut`, times the halo's rank in concentration, from -0.5 to 0.5"""
    b_cent: _Shift = 0.0
    """The same for its rank in environment"""
    a_sat: _Shift = 0.0
    """Added to `log_m1`, times the rank in concentration"""
    b_sat: _Shift = 0.0
    """The same for the rank in environment"""
    log_m_cut_slope: _Shift = 0.0
    """Added to `log_m_cut`, times the scale factor less that of the pivot"""
    log_m1_slope: _Shift = 0.0
    """The same for `log_m1`"""
    pivot_redshift: Redshift = 0.8
    """Where the slopes change nothing"""
    line_of_sight: Literal["x", "y", "z"] = "z"
    """For redshift-space positions in the box"""

    @property
    def has_assembly_bias(self) -> bool:
        """Whether it needs the halos' ranks."""
        return any((self.a_cent, self.b_cent, self.a_sat, self.b_sat))


class LrgParameters(TracerParameters):
    """Luminous red galaxies; on if the table is present, and drawn together with ELGs and QSOs.

    A tracer switches on what `[galaxies.hod]` does. The defaults are DESI's at z = 0.6 to 0.8
    (Yuan et al. 2024).
    """


class ElgParameters(TracerParameters):
    """Emission-line galaxies, with all the keys of LRGs. The defaults are abacusutils's example."""

    log_m_cut: LogMass = 11.75
    sigma: Positive = 0.58
    log_m1: LogMass = 13.53
    alpha: NotNegative = 1.0
    kappa: NotNegative = 1.0
    p_max: Fraction = 0.33
    """The centrals' height is 2 (`p_max` - 1/`q`)"""
    q: Positive = 100.0
    """The quenching efficiency"""
    gamma: Annotated[Real, Field(ge=-1000, le=1000)] = 4.12
    """The centrals' skewness"""
    a_s: NotNegative = 1.0
    """The satellites' amplitude"""
    log_m1_with_elg: LogMass | None = None
    """Conformity: in a halo whose central is an ELG. Default: `log_m1`"""
    alpha_with_elg: NotNegative | None = None
    """Likewise. Default: `alpha`"""
    log_m1_with_lrg: LogMass | None = None
    """In a halo whose central is an LRG. Default: `log_m1`"""
    alpha_with_lrg: NotNegative | None = None
    """Likewise. Default: `alpha`"""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.p_max < 1 / self.q:
            raise ValueError("p_max must be at least 1/q")
        return self


class QsoParameters(TracerParameters):
    """Quasars, with the keys of LRGs. The defaults are abacusutils's example."""

    log_m_cut: LogMass = 12.21
    sigma: Positive = 0.56
    alpha: NotNegative = 0.4
    kappa: NotNegative = 1.0


TRACER_TABLES: dict[str, type[TracerParameters]] = {
    "lrg": LrgParameters,
    "elg": ElgParameters,
    "qso": QsoParameters,
}
