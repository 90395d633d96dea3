"""What every format tells of a snapshot, in the file's own units."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nbody.errors import InputError
from nbody.io import DAMAGE
from nbody.kernels.arrays import Array

MASS_UNIT = 1e10
"""GADGET's usual, in Msun/h."""


class Units(NamedTuple):
    """A file's length in Mpc, mass in Msun and speed in km/s; the first two over h if `has_h`."""

    length: float
    mass: float
    velocity: float
    has_h: bool


class Relics(NamedTuple):
    """What a file says of those fields of `Cosmology`."""

    radiation: bool
    n_eff: float | None
    neutrino_masses: tuple[float, ...] | None


@dataclass(frozen=True)
class Description:
    """`units` is None if the file states none. Velocities that are not peculiar are over √a."""

    files: tuple[Path, ...]
    counts: tuple[int, ...]
    size: float
    particle_mass: float
    redshift: float
    cosmology: dict[str, float]  # the fields of `Cosmology` that the file gives
    units: Units | None
    is_peculiar: bool = False
    scale_factor: float = 0.0  # where the file gives one beside its redshift
    relics: Relics | None = None


class Rows(NamedTuple):
    """Some particles of one file. `masses` is None if the header gives the mass."""

    positions: Array
    velocities: Array
    ids: Array
    masses: Array | None


@contextmanager
def blaming(path: Path, kind: str) -> Iterator[None]:
    """Report whatever is wrong with a file as bad input, with its name."""
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except DAMAGE as error:
        raise InputError(f"{path}: not a readable {kind} file ({error})") from None


def refuse_other_kinds(counts: list[int]) -> None:
    """Check that there are particles, and that all are of GADGET's type 1."""
    others = [
        f"PartType{kind}" + " (gas)" * (kind == 0)
        for kind, count in enumerate(counts)
        if count and kind != 1
    ]
    if others:
        raise InputError(
            f"it holds {', '.join(others)}; only dark matter of one mass (PartType1) can be used"
        )
    if not any(counts):
        raise InputError("the header counts no particles")


def flat_cosmology(given: dict[str, float], dark_energy: float | None) -> dict[str, float]:
    """What a header gives, without the zeros that stand for "not known"; refused if curved."""
    given = {
        key: value
        for key, value in given.items()
        if value or key not in ("omega_m", "omega_b", "h", "sigma8")
    }
    for key, value in given.items():
        if not math.isfinite(value):
            raise InputError(f"the header's {key} is {value}")
    if "omega_m" in given and dark_energy is not None:
        total = given["omega_m"] + dark_energy
        if not abs(1 - total) <= 2e-3:
            raise InputError(f"Omega0 + OmegaLambda is {total:g}; only flat models can run")
    return given
