"""What a survey is asked to be."""

import math
import os
from dataclasses import dataclass

from nbody.errors import InputError

OPTIONS = {
    "mask_ordering": ("ring", "nested"),
    "nz_units": ("density", "dndz", "counts"),
    "error_shape": ("gaussian", "lorentzian"),
    "random_redshifts": ("target", "data"),
}
"""What each of these may be."""

_FKP_POWERS = {"elg": 4000.0, "qso": 6000.0, "sham": 7000.0}  # DESI's; the last for its BGS


@dataclass(frozen=True)
class SurveyOptions:
    """The flags of `onthefly survey`. `redshift_error` is in km/s, and `fkp_power` in (Mpc/h)³."""

    model: str
    mask: str | os.PathLike[str] | None = None
    nz: str | os.PathLike[str] | None = None
    cone: int = 0
    redshift_range: tuple[float, float] | None = None
    redshift_error: float = 0.0
    error_shape: str = "gaussian"
    randoms: float = 20.0
    random_redshifts: str = "target"
    fkp_power: float | None = None
    lensing: bool = False
    seed: int = 1
    mask_ordering: str | None = None
    mask_column: str | None = None
    nz_units: str | None = None
    nz_column: str | None = None

    def __post_init__(self) -> None:
        for name, known in OPTIONS.items():
            if getattr(self, name) not in (None, *known):
                raise InputError(f"{name} must be one of {', '.join(known)}")
        limits = {"redshift_error": 3e4, "randoms": 1e4, "fkp_power": 1e9, "seed": 2**63 - 1}
        for name, most in limits.items():
            if not 0 <= (value := getattr(self, name) or 0) <= most:
                raise InputError(f"{name} must be from 0 to {most:g}, not {value:g}")
        if 0 < self.redshift_error < 1:
            raise InputError(
                f"redshift_error is a velocity in km/s, and {self.redshift_error:g} is not"
            )
        ends = self.redshift_range
        if ends is not None and not (len(ends) == 2 and 0 <= ends[0] < ends[1] < math.inf):
            raise InputError("redshift_range must be two redshifts that ascend from 0 or more")

    @property
    def power(self) -> float:
        """The P₀ of the FKP weights."""
        return _FKP_POWERS.get(self.model, 1e4) if self.fkp_power is None else self.fkp_power
