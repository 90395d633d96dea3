"""Every parameter, with its type, range and default. `docs/parameters.md` explains them."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from nbody.cosmology import Cosmology
from onthefly.lightcone.geometry import SkyRegion

ABACUSSUMMIT_REDSHIFTS = (
    8.0, 5.0, 3.0, 2.75, 2.5, 2.25, 2.0, 1.85, 1.7, 1.625, 1.55, 1.475, 1.4, 1.325, 1.25, 1.175,
    1.1, 1.025, 0.95, 0.875, 0.8, 0.725, 0.65, 0.575, 0.5, 0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15,
    0.1,
)  # fmt: skip


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_redshifts(value: Any) -> Any:
    if not isinstance(value, str):
        return _as_list(value)
    if value.lower() != "abacussummit":
        raise ValueError(f'must be a list of redshifts or "abacussummit", not "{value}"')
    return ABACUSSUMMIT_REDSHIFTS


def _earliest_first(redshifts: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(sorted({redshift + 0.0 for redshift in redshifts}, reverse=True))


def _printable(text: str) -> str:
    if any(character < " " for character in text):
        raise ValueError(f"{text!r} holds a control character; in TOML, write a backslash twice")
    return text


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _numbers(count: int) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not isinstance(value, list | tuple) or len(value) != count:
            raise ValueError(f"must be a list of {count} numbers, not {value!r}")
        return value

    return BeforeValidator(check)


Real = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
Fraction = Annotated[Real, Field(ge=0, le=1)]
Redshift = Annotated[Real, Field(gt=-1, le=10_000)]
Redshifts = Annotated[
    tuple[Redshift, ...], BeforeValidator(_as_redshifts), AfterValidator(_earliest_first)
]
Integer = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(min_length=1), AfterValidator(_printable)]
Triple = Annotated[tuple[Real, ...], _numbers(3)]
Pair = Annotated[tuple[Real, ...], _numbers(2)]


class Table(BaseModel):
    """A table of the parameter file. None stands for a default that depends on the problem."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class BoxParameters(Table):
    size: Positive | None = None
    particles_per_side: Annotated[Integer, Field(ge=2, le=2**15)] | None = None


class CosmologyParameters(Table):
    omega_m: Annotated[Real, Field(gt=0, le=1)] = Cosmology.omega_m
    omega_smooth: Fraction = Cosmology.omega_smooth
    omega_b: Fraction = Cosmology.omega_b
    h: Annotated[Real, Field(gt=0, le=2)] = Cosmology.h
    n_s: Annotated[Real, Field(ge=-3, le=4)] = Cosmology.n_s
    sigma8: Positive = Cosmology.sigma8
    w0: Annotated[Real, Field(ge=-5, lt=0)] = Cosmology.w0
    wa: Annotated[Real, Field(ge=-5, le=5)] = Cosmology.wa


class InitialParameters(Table):
    file: Text | None = None
    redshift: Redshift = 49.0
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 1
    power_spectrum: Text = "eisenstein_hu"
    power_spectrum_redshift: Redshift = 0.0
    rescale_to_sigma8: Flag | None = None
    fixed_amplitude: Flag = False
    invert_phases: Flag = False


class GravityParameters(Table):
    softening: Positive | None = None
    softening_max: Positive | None = None
    accuracy: Literal["fast", "standard", "high"] = "standard"
    backend: Literal["auto", "cpu", "cuda"] = "auto"
    cuda_aware_mpi: Flag = False
    threads: Annotated[Integer, Field(ge=0, le=4096)] = 0


class OutputParameters(Table):
    directory: Text = "out"
    redshifts: Redshifts = (0.0,)
    snapshots: Redshifts = ()
    progress: Literal["auto", "bar", "lines", "none"] = "auto"

    @property
    def final_redshift(self) -> float:
        """Where the run ends: at its last epoch or snapshot."""
        return min(self.redshifts + self.snapshots)


class HaloParameters(Table):
    enabled: Flag = True
    min_particles: Annotated[Integer, Field(ge=2)] = 35
    structure: Flag = True
    checks: Flag = False


class SubsampleParameters(Table):
    enabled: Flag = True
    fraction_a: Fraction = 0.03
    fraction_b: Fraction = 0.07

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fraction_a + self.fraction_b > 1 + 1e-12:
            raise ValueError("fraction_a and fraction_b must not add up to more than 1")
        return self


class TreeParameters(Table):
    enabled: Flag | None = None
    tracers: Annotated[Integer, Field(ge=1)] = 200
    links: Literal["tracers", "associations"] = "tracers"
    prune: Flag = False


class AssociationParameters(Table):
    enabled: Flag | None = None
    radius: Positive = 4.0


class CleaningParameters(Table):
    enabled: Flag | None = None
    kappa: Annotated[Real, Field(gt=1)] = 2.0
    stay_merged: Flag = False
    merge_splits: Flag = False


class ClumpParameters(Table):
    enabled: Flag = True
    density_threshold: Positive = 80.0
    saddle_threshold: Positive = 200.0
    relevance_threshold: Annotated[Real, Field(ge=1)] = 3.0
    min_particles: Annotated[Integer, Field(ge=2)] = 10
    refine_particles: Annotated[Integer, Field(ge=2, le=10_000)] = 8
    levels: Annotated[Integer, Field(ge=1, le=16)] = 6
    unbinding: Literal["strict", "loose"] = "strict"
    stable_hosts: Flag = True
    tracers: Annotated[Integer, Field(ge=1)] = 200
    masses: Literal["exclusive", "inclusive"] = "exclusive"
    orphan_epochs: Annotated[Integer, Field(ge=0)] = 0
    prune: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.density_threshold < self.refine_particles:
            raise ValueError("density_threshold must be at least refine_particles")
        return self


class LightConeParameters(Table):
    enabled: Flag = True
    observer: Triple
    max_redshift: Positive
    min_redshift: Annotated[Real, Field(ge=0)] = 0.0
    nside: Annotated[Integer, Field(ge=1, le=2**17)] = 64
    direction: Triple = (0.0, 0.0, 1.0)
    half_angle: Annotated[Real, Field(gt=0, le=180)] = 180.0
    ra_range: Pair = (0.0, 360.0)
    dec_range: Pair = (-90.0, 90.0)

    @property
    def region(self) -> SkyRegion:
        """The part of the sky that the cone covers."""
        return SkyRegion(self.direction, self.half_angle, self.ra_range, self.dec_range)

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


class CheckpointParameters(Table):
    every_steps: Annotated[Integer, Field(ge=0)] = 0
    every_minutes: Annotated[Real, Field(ge=0)] = 30.0
    wall_limit_minutes: Annotated[Real, Field(ge=0)] = 0.0
    at_end: Flag = True


class ResourceParameters(Table):
    enforce: Flag = True


class Parameters(Table):
    """A whole parameter file."""

    box: BoxParameters = BoxParameters()
    cosmology: CosmologyParameters = CosmologyParameters()
    initial: InitialParameters = InitialParameters()
    gravity: GravityParameters = GravityParameters()
    output: OutputParameters = OutputParameters()
    halos: HaloParameters = HaloParameters()
    subsamples: SubsampleParameters = SubsampleParameters()
    trees: TreeParameters = TreeParameters()
    associations: AssociationParameters = AssociationParameters()
    cleaning: CleaningParameters = CleaningParameters()
    clumps: ClumpParameters = ClumpParameters(enabled=False)
    lightcone: Annotated[tuple[LightConeParameters, ...], BeforeValidator(_as_list)] = ()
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
            tables["initial"] = {"file": self.initial.file}
        return {name: table for name, table in tables.items() if table}
