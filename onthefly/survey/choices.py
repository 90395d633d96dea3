"""What a survey is asked to be. The command's flags, and their help, are made from this."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from onthefly.config.values import Table

_FKP_POWERS = {"elg": 4000.0, "qso": 6000.0, "sham": 7000.0}  # DESI's; the last for its BGS
_Redshift = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class SurveyOptions(Table):
    """The keywords of `make_survey`, which are also the flags of `onthefly survey`."""

    model: str
    mask: Path | None = Field(
        None, description="a HEALPix map of completeness; default the cone's field"
    )
    nz: Path | None = Field(
        None, description="a table of the target's density; default the mock's own"
    )
    cone: int = Field(0, description="the light cone's number")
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
    seed: int = Field(1, ge=0, lt=2**63, description="of the selection, the errors and the randoms")
    mask_ordering: Literal["ring", "nested"] | None = Field(
        None, description="if the file does not say"
    )
    mask_column: str | None = Field(None, description="its name, if the mask has several")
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
