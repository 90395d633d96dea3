"""What a survey or its sources are asked to be. The commands' flags are made from this."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from onthefly.config.values import Table, as_list

_FKP_POWERS = {"elg": 4000.0, "qso": 6000.0, "sham": 7000.0}  # DESI's; the last for its BGS
_LISTED = BeforeValidator(as_list)
_Redshift = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class _Field(Table):
    cone: int = Field(0, description="the light cone's number")
    mask: Path | None = Field(
        None, description="a HEALPix map of completeness; default the cone's field"
    )
    mask_ordering: Literal["ring", "nested"] | None = Field(
        None, description="if the file does not say"
    )
    mask_column: str | None = Field(None, description="its name, if the mask has several")
    seed: int = Field(1, ge=0, lt=2**63, description="of all that is drawn")


class SurveyOptions(_Field):
    """The keywords of `make_survey`, which are also the flags of `onthefly survey`."""

    model: str
    nz: Path | None = Field(
        None, description="a table of the target's density; default the mock's own"
    )
    redshift_range: tuple[_Redshift, _Redshift] | None = Field(
        None, description="the least and greatest observed redshift; default all that there is"
    )
    redshift_error: float = Field(0.0, ge=0, le=3e4, description="its width in km/s")
    error_shape: Literal["gaussian", "lorentzian"] = Field("gaussian", description="of that error")
    randoms: float = Field(20.0, ge=0, le=1e4, description="how many for each galaxy")
    random_redshifts: Literal["target", "data"] = Field(
        "target", description="what they are drawn from"
    )
    fkp_power: float | None = Field(
        None, ge=0, le=1e9, description="P0 in (Mpc/h)^3; default DESI's for the tracer"
    )
    lensing: bool = Field(False, description="add KAPPA, GAMMA1 and GAMMA2")
    nz_units: Literal["density", "dndz", "counts"] | None = Field(
        None, description="(h/Mpc)^3, the default; or per square degree and unit of z, or bin"
    )
    nz_column: str | None = Field(
        None, coerce_numbers_to_str=True, description="its name, or its number from 1"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if 0 < self.redshift_error < 1:
            raise ValueError(
                f"redshift_error is a velocity in km/s, and {self.redshift_error:g} is not"
            )
        if self.redshift_range and self.redshift_range[0] >= self.redshift_range[1]:
            raise ValueError("redshift_range must be two redshifts that ascend from 0 or more")
        return self

    @property
    def power(self) -> float:
        """The P₀ of the FKP weights, in (Mpc/h)³."""
        return _FKP_POWERS.get(self.model, 1e4) if self.fkp_power is None else self.fkp_power


class SourceOptions(_Field):
    """The keywords of `make_sources`, which are also the flags of `onthefly sources`."""

    model_config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)

    nz: Annotated[tuple[Path, ...], _LISTED] = Field(
        min_length=1, description="a table of n(z) in one bin or several; or a table for each bin"
    )
    density: Annotated[tuple[Annotated[float, Field(gt=0)], ...], _LISTED] = Field(
        min_length=1, description="sources per square arcminute: in all bins together, or in each"
    )
    nz_column: Annotated[tuple[str, ...], _LISTED] = Field(
        (), description="the bins' names or numbers from 1; default all"
    )
    nz_units: Literal["density", "dndz", "counts"] | None = Field(
        None,
        description="per volume, per unit of z, or in each row's range, if the table is unclear",
    )
    cut_tail: bool = Field(False, description="leave out the sources beyond the cone")
    bias: float = Field(1.0, ge=0, le=10, description="their linear bias; 0 spreads them evenly")
    shape_noise: float = Field(0.26, ge=0, le=0.6, description="the rms of each of E1 and E2")
    photo_z_error: float = Field(0.05, ge=0, le=1, description="the rms of ZPHOT - Z over 1 + Z")
    photo_z_edges: tuple[float, ...] = Field((), description="cut one n(z) into bins of ZPHOT")
    ia_amplitude: float = Field(0.0, ge=-20, le=20, description="A of the NLA model's alignments")
    ia_slope: float = Field(0.0, ge=-20, le=20, description="their power of (1 + z)/1.62")

    @model_validator(mode="after")
    def _check(self) -> Self:
        edges = self.photo_z_edges
        if len(edges) == 1 or list(edges) != sorted(set(edges)):
            raise ValueError("photo_z_edges must be two redshifts or more, which ascend")
        return self
