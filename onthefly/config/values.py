"""The kinds of value that a parameter can have, and the errors that name a wrong one."""

import difflib
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nbody.errors import InputError, quoted

_MOST_CAUSES = 6
ABACUSSUMMIT_REDSHIFTS = (
    8.0, 5.0, 3.0, 2.75, 2.5, 2.25, 2.0, 1.85, 1.7, 1.625, 1.55, 1.475, 1.4, 1.325, 1.25, 1.175,
    1.1, 1.025, 0.95, 0.875, 0.8, 0.725, 0.65, 0.575, 0.5, 0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15,
    0.1,
)  # fmt: skip


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_redshifts(value: Any) -> Any:
    if not isinstance(value, str):
        return as_list(value)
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
NotNegative = Annotated[Real, Field(ge=0)]
LogMass = Annotated[Real, Field(ge=0, le=20)]
Fraction = Annotated[Real, Field(ge=0, le=1)]
Redshift = Annotated[Real, Field(gt=-1, le=10_000)]
Redshifts = Annotated[
    tuple[Redshift, ...], BeforeValidator(_as_redshifts), AfterValidator(_earliest_first)
]
Integer = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(min_length=1), AfterValidator(_printable)]
Triple = Annotated[tuple[Real, ...], _numbers(3)]
Pair = Annotated[tuple[Real, ...], _numbers(2)]


class Table(BaseModel):
    """A table of the parameter file. None stands for a default that depends on the problem."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


Model = TypeVar("Model", bound=Table)


def validated(
    model: type[Model], given: Mapping[str, Any], origin: str, known_keys: Callable[[], list[str]]
) -> Model:
    """A checked table, or an `InputError` that starts with `origin` and names the keys at fault."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        errors = error.errors(include_url=False)
        known = known_keys()
        causes = dict.fromkeys(_explain(dict(item), known)[:300] for item in errors[:_MOST_CAUSES])
        more = f"; and {len(errors) - _MOST_CAUSES} more" * (len(errors) > _MOST_CAUSES)
        raise InputError(f"{origin}: {'; '.join(causes)}{more}") from None


def _nearest_key(parts: list[str], known: list[str]) -> str | None:
    misplaced = [key for key in known if key.endswith(f".{parts[-1]}")]
    *section, last = parts
    shallowest = [key for key in misplaced if key.count(".") == 1]
    if len(misplaced) == 1 or len(shallowest) == 1:
        return (shallowest or misplaced)[0]
    beside = {key.split(".")[-1]: key for key in known if key.split(".")[:-1] == section}
    close = difflib.get_close_matches(last.lower(), beside, n=1, cutoff=0.5)
    return beside[close[0]] if close else None


def _explain(error: dict[str, Any], known: list[str]) -> str:
    """One of pydantic's errors, in the terms of the parameter file."""
    key = ".".join(str(part)[:60] for part in error["loc"])
    match error["type"]:
        case "extra_forbidden":
            nearest = _nearest_key(
                [part[:60] for part in error["loc"] if isinstance(part, str)], known
            )
            return f"unknown key {key}" + (f" (did you mean {nearest}?)" if nearest else "")
        case "missing":
            return f"{key} is required"
        case "value_error":
            return ": ".join(filter(None, [key, str(error["ctx"]["error"])]))
        case "model_type":
            return f"{key} must be a table, not {quoted(error['input'])}"
    demand = error["msg"].replace("Input should", "must").replace("String should", "must")
    return f"{key} {demand}, not {quoted(error['input'])}"
