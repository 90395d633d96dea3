"""suite.json, which says what a suite's members are, and the files that say how each stands."""

import itertools
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from nbody.errors import InputError
from nbody.io import read_text
from onthefly.io.format import FAILURE, FORMAT_VERSION, MEASURED, check_version

NAME = "suite.json"

Point = dict[str, Any]
"""Values by dotted key. Those that it lacks are the fiducial ones."""


class SuiteError(RuntimeError):
    """Some members of a suite failed, and the rest were made. Commands exit with status 1."""


class Member(NamedTuple):
    """One run of a suite. It is `inverted` if it is the second of a pair."""

    point: int
    seed: int
    inverted: bool

    @property
    def name(self) -> str:
        """Its folder in the suite's."""
        return f"point{self.point:04d}/seed{self.seed}{'-inverted' * self.inverted}"


class Manifest(BaseModel):
    """`tables` are the parameters that all members share."""

    creator: Literal["onthefly"] = "onthefly"
    format_version: int = FORMAT_VERSION
    tables: dict[str, Any]
    design: str | None
    design_seed: int
    vary: dict[str, Any]
    fiducial: Point
    points: list[Point] = Field(min_length=1)
    seeds: list[int] = Field(min_length=1)
    paired: bool

    @property
    def members(self) -> list[Member]:
        """By point, then seed, then pair."""
        phases = [False, True][: 1 + self.paired]
        every = itertools.product(range(len(self.points)), self.seeds, phases)
        return list(itertools.starmap(Member, every))


def read_manifest(directory: Path) -> Manifest:
    """That of a suite's directory."""
    if not (path := directory / NAME).is_file():
        raise InputError(f"{directory} holds no suite: it has no {NAME}")
    try:
        manifest = Manifest.model_validate_json(read_text(path, most_bytes=10**9))
    except ValidationError as error:
        raise InputError(f"{path} is damaged ({error.errors()[0]['msg']})") from None
    check_version(path, manifest.format_version)
    return manifest


def state_of(folder: Path) -> Literal["failed", "finished", "begun", "waiting"]:
    """How the member in this folder stands."""
    if (folder / FAILURE).is_file():
        return "failed"
    if (folder / "summary.json").is_file() or (folder / MEASURED).is_file():
        return "finished"
    return "begun" if (folder / "params.toml").is_file() else "waiting"


def cause_of_failure(folder: Path) -> str:
    """In one line. The file goes on with any traceback."""
    return read_text(folder / FAILURE, "replace").partition("\n")[0]
