"""progress.json: how far each launch of a run has got, and where its time went."""

import json
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from nbody.errors import InputError
from nbody.io import read_text

NAME = "progress.json"

Amount = Annotated[float, Field(ge=0, lt=1e30)]


class Launch(BaseModel):
    """From one start or resume to its latest step. Times are in seconds."""

    state: Literal["running", "stopped", "finished"]
    updated: Annotated[float, Field(ge=0, lt=1e11)]  # since 1970
    first_host: str
    first_process: Annotated[int, Field(gt=0, lt=2**31)]
    hosts: int
    ranks: int
    threads: int
    backend: str
    arithmetic: list[str]
    first_step: int
    step: int
    redshift: float
    final_redshift: float
    seconds: Amount
    seconds_left: Amount | None
    phase_seconds: dict[str, Amount]  # the mean over ranks
    waiting_seconds: Amount  # likewise, within those phases
    working_seconds: tuple[Amount, Amount]  # the rest of them: the mean, and the busiest rank's
    pairs: tuple[Amount, Amount]  # likewise


class _File(BaseModel):
    creator: Literal["onthefly"] = "onthefly"
    launches: list[Launch]


def read_launches(directory: Path) -> list[Launch]:
    """Earliest first; none for a run of format 1 or 2."""
    path = directory / NAME
    if not path.is_file():
        return []
    try:
        return _File.model_validate_json(read_text(path, most_bytes=10**8)).launches
    except ValidationError as error:
        raise InputError(
            f"{path} is damaged ({error.errors()[0]['msg']}); --resume starts it afresh"
        ) from None


def text_of_launches(launches: list[Launch]) -> str:
    """The file's contents."""
    return json.dumps(_File(launches=launches).model_dump(), indent=1) + "\n"


def total_phases(launches: list[Launch]) -> dict[str, float]:
    """The seconds by phase, the longest first."""
    names = {name for launch in launches for name in launch.phase_seconds}
    totals = {name: sum(each.phase_seconds.get(name, 0.0) for each in launches) for name in names}
    return dict(sorted(totals.items(), key=lambda phase: (-phase[1], phase[0])))
