"""The particles and every hook's state in one file, which any number of ranks can take up.

Forces and rungs are not stored: between steps they follow from the positions alone.
"""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.files.hdf5 import open_to_read
from nbody.hooks import Hook, HookState, State
from nbody.kernels.arrays import Array, even_edges
from nbody.parallel.communicator import Communicator
from nbody.parallel.files import Dataset, described, write_hdf5
from nbody.parallel.layout import Attributes
from nbody.particles import Particles

BYTES_PER_PARTICLE = 32

_PARTICLE_COLUMNS = {
    "position": described("box side / 2^32", "Comoving position"),
    "momentum": described("km/s", "Scale factor times peculiar velocity"),
    "id": described("1", "Particle ID"),
}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """One rank's even share of a checkpoint's rows. `hook_states` is by `hook_names`."""

    step: int
    redshift: float
    particles: Particles
    hook_states: dict[str, HookState]


def hook_names(hooks: Sequence[Hook]) -> list[str]:
    """What identifies each hook from run to run: its class, and its place among those alike."""
    seen: Counter[str] = Counter()
    names = []
    for hook in hooks:
        kind = type(hook).__name__
        names.append(f"{kind}.{seen[kind]}")
        seen[kind] += 1
    return names


def write_checkpoint(
    path: Path, state: State, particles: Particles, hooks: Sequence[Hook], attributes: Attributes
) -> None:
    """Write a sealed HDF5 file. Collective."""
    datasets = {
        f"Particles/{name}": Dataset(particles.fetch(name), description)
        for name, description in _PARTICLE_COLUMNS.items()
    }
    states = dict(zip(hook_names(hooks), (hook.get_state() for hook in hooks), strict=True))
    for name, hook_state in states.items():
        _check_alike(state.communicator, name, hook_state)
    contents = {
        name: {key: _store(value, datasets) for key, value in hook_state.items()}
        for name, hook_state in states.items()
        if hook_state
    }
    # A dataset, since an attribute cannot hold much.
    text = json.dumps(contents, default=_plain_number) if state.communicator.rank == 0 else ""
    datasets["Contents"] = Dataset(np.frombuffer(text.encode(), np.uint8))
    root = {**attributes["/"], "Step": state.step, "Redshift": state.redshift}
    write_hdf5(state.communicator, path, datasets, {"/": root}, sealed=True)


def read_checkpoint(communicator: Communicator, path: Path) -> Checkpoint:
    """This rank's share of a checkpoint that has been found sound."""
    with open_to_read(path) as file:

        def share(name: str) -> Array:
            first, stop = even_edges(len(file[name]), communicator.size)[communicator.rank :][:2]
            rows: Array = file[name][first:stop]
            return rows

        def load(entry: dict[str, Any]) -> Any:
            if "table" in entry:
                return {column: share(name) for column, name in entry["table"].items()}
            return share(entry["rows"]) if "rows" in entry else entry["shared"]

        states = {
            hook: {key: load(entry) for key, entry in entries.items()}
            for hook, entries in json.loads(file["Contents"][:].tobytes()).items()
        }
        particles = Particles({name: share(f"Particles/{name}") for name in _PARTICLE_COLUMNS})
        return Checkpoint(int(file.attrs["Step"]), float(file.attrs["Redshift"]), particles, states)


def restore_hooks(
    communicator: Communicator, hooks: Sequence[Hook], states: dict[str, HookState]
) -> None:
    """Hand started hooks their states, refusing to lose one or to leave one out. Collective."""
    named = dict(zip(hook_names(hooks), hooks, strict=True))
    stateful = {name for name, hook in named.items() if hook.get_state()}
    with communicator.agreeing_on_input():
        if lost := sorted(states.keys() - named.keys()):
            raise InputError(f"the checkpoint holds the state of {lost[0]}; pass that hook again")
        if new := sorted(stateful - states.keys()):
            raise InputError(f"the checkpoint holds no state for the hook {new[0]}")
    for name, hook in named.items():
        if name in states:
            hook.set_state(states[name])


def _is_rows(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(_is_rows, value.values()))


def _check_alike(communicator: Communicator, name: str, state: HookState) -> None:
    """Ranks that disagreed on names or types would write over each other's rows."""

    def form(value: Any) -> Any:
        if _is_table(value):
            return [(key, form(rows)) for key, rows in value.items()]
        return (value.dtype, value.shape[1:]) if _is_rows(value) else None

    mine = [(key, form(value)) for key, value in state.items()]
    first = communicator.from_first(mine)
    if mine != first:
        raise TypeError(f"the state of {name} is {mine} here, but {first} on rank 0")


def _store(value: Any, datasets: dict[str, Dataset]) -> dict[str, Any]:
    """Add any rows of one entry of a hook's state to `datasets`, and say where it all is."""

    def add(rows: Array) -> str:
        name = f"Hooks/{len(datasets)}"
        datasets[name] = Dataset(rows)
        return name

    if _is_table(value):
        return {"table": {column: add(rows) for column, rows in value.items()}}
    return {"rows": add(value)} if _is_rows(value) else {"shared": value}


def _plain_number(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        return value.item()
    raise TypeError(f"a hook's state holds a {type(value).__name__}, which cannot be stored")
