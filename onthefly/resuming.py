"""Find where a run left off, and make sure that it is the same run."""

import math
from collections.abc import Iterator
from typing import Any

from nbody.checkpoint import Checkpoint, read_checkpoint
from nbody.errors import InputError
from nbody.hdf5 import open_to_read
from nbody.parallel.communicator import Communicator
from nbody.parallel.seal import is_sound
from onthefly.output import PARAMETERS_HEADING, Output, check_version
from onthefly.parameters.reader import read_parameters
from onthefly.parameters.schema import Parameters
from onthefly.parameters.switches import ADDED_SWITCHES
from onthefly.progress import Messages

_FREE_TO_CHANGE = (
    "checkpoint.",
    "resources.",
    "report.",
    "gravity.backend",
    "gravity.cuda_aware_mpi",
    "gravity.threads",
    "output.directory",
    "output.progress",
)
_STOPS = ("redshifts", "snapshots")


def as_it_was_begun(parameters: Parameters) -> Parameters:
    """Leave off the products that the run to be resumed lacks, unless they are asked for.

    A run from before a product existed thus resumes from its own parameter file.
    """
    path = Output(parameters).directory / "params.toml"
    if not (path.is_file() and path.read_bytes().startswith(PARAMETERS_HEADING.encode())):
        return parameters
    earlier = read_parameters(path)
    for key in (key for keys in ADDED_SWITCHES.values() for key in keys):
        section, name = key.split(".")
        was_off = getattr(getattr(earlier, section), name) is False
        if was_off and name not in getattr(parameters, section).model_fields_set:
            parameters = parameters.changed(**{section: {name: False}})
    return parameters


def check_same_run(parameters: Parameters, output: Output) -> None:
    """Refuse parameters that would not have made what the directory already holds."""
    path = output.directory / "params.toml"
    if not path.exists():
        return
    earlier = read_parameters(path)
    old, new = dict(_flatten(earlier.as_tables())), dict(_flatten(parameters.as_tables()))
    end = earlier.output.final_redshift
    for name in _STOPS:  # later stops change nothing that came before
        new[f"output.{name}"] = [z for z in new[f"output.{name}"] if z >= end]
    changes = [
        f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        for key in {**old, **new}
        if not key.startswith(_FREE_TO_CHANGE) and not _same(old.get(key), new.get(key))
    ]
    if changes:
        raise InputError(
            f"cannot resume the run in {output.directory}: {'; '.join(changes)}. Only epochs and "
            f"snapshots after redshift {end:g} can be added"
        )


def newest_sound_checkpoint(
    communicator: Communicator, output: Output, messages: Messages
) -> Checkpoint | None:
    """This rank's share of the checkpoint to go on from, if there is one. Collective."""
    for step in communicator.on_first(output.checkpoint_steps):
        path = output.checkpoint(step)
        if not is_sound(communicator, path):
            messages.note(
                f"{path} is damaged (its checksum fails); falling back to what came before"
            )
            continue
        with communicator.agreeing_on_input(), open_to_read(path) as file:
            check_version(path, file.attrs["FormatVersion"])
        checkpoint = read_checkpoint(communicator, path)
        messages.say(f"resuming from step {step}, z = {checkpoint.redshift:.3f}")
        return checkpoint
    messages.say("no checkpoint to resume from: starting at the beginning")
    return None


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield key, value
        return
    for name, item in value.items():
        yield from _flatten(item, f"{key}.{name}" if key else name)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-13)  # resolved defaults, on another machine
    return bool(old == new)
