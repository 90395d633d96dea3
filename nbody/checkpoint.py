"""The particles and every hook's state in one file, which any number of ranks can take up.

Forces and rungs are not stored: between steps they follow from the positions alone.
"""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.hook_calls import catch_up
from nbody.hooks import BuiltInHook, Hook, HookState, State, name_of
from nbody.io import open_to_read
from nbody.kernels.arrays import Array, even_edges
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset, described, write_hdf5
from nbody.parallel.hdf5_layout import Attributes
from nbody.particles import Particles

BYTES_PER_PARTICLE = 32

_PARTICLE_COLUMNS = {
    "position": described("box side / 2^32", "Comoving position"),
    "momentum": described("km/s", "Scale factor times peculiar velocity"),
    "id": described("1", "Particle ID"),
}

_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """One rank's even share of a checkpoint's rows. `hook_states` is by `hook_names`."""

    step: int
    redshift: float
    particles: Particles
    hook_states: dict[str, HookState]


def hook_names(hooks: Sequence[Hook]) -> list[str]:
    """What identifies each hook from run to run: its name, and its place among those alike."""
    seen: Counter[str] = Counter()
    names = []
    for hook in hooks:
        kind = name_of(hook)
        names.append(f"{kind}.{seen[kind]}")
        seen[kind] += 1
    return names


def write_checkpoint(
    path: Path, state: State, particles: Particles, hooks: Sequence[Hook], attributes: Attributes
) -> None:
    """Write a checksummed HDF5 file. Collective."""
    catch_up(state.communicator, Timings())
    datasets = {
        f"Particles/{name}": Dataset(particles.fetch(name), description)
        for name, description in _PARTICLE_COLUMNS.items()
    }

    def put(rows: Array) -> str:
        name = f"Hooks/{len(datasets)}"
        datasets[name] = Dataset(rows)
        return name

    states = dict(zip(hook_names(hooks), (hook.get_state() for hook in hooks), strict=True))
    contents = _encode_all(state.communicator, states, put)
    # A dataset, since an attribute cannot hold much.
    text = json.dumps(contents) if state.communicator.rank == 0 else ""
    datasets["Contents"] = Dataset(np.frombuffer(text.encode(), np.uint8))
    root = {**attributes["/"], "Step": state.step, "Redshift": state.redshift}
    write_hdf5(state.communicator, path, datasets, {"/": root}, checksummed=True)


def read_checkpoint(communicator: Communicator, path: Path) -> Checkpoint:
    """This rank's share of a checkpoint that has been found sound."""
    with open_to_read(path) as file:

        def share(name: str) -> Array:
            first, stop = even_edges(len(file[name]), communicator.size)[communicator.rank :][:2]
            rows: Array = file[name][first:stop]
            return rows

        contents = json.loads(file["Contents"][:].tobytes())
        states = {hook: _decode_state(entries, share) for hook, entries in contents.items()}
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
            raise InputError(
                f"the checkpoint holds the state of {lost[0]}; pass that hook again, or give it "
                f"up with --without {lost[0].rpartition('.')[0]}"
            )
        if new := sorted(stateful - states.keys()):
            raise InputError(f"the checkpoint holds no state for the hook {new[0]}")
    for name, hook in named.items():
        if name in states:
            hook.set_state(states[name])


def check_states(communicator: Communicator, hooks: Sequence[Hook]) -> None:
    """Refuse users' states that no checkpoint could store, long before one is due. Collective."""
    if own := [hook for hook in hooks if not isinstance(hook, BuiltInHook)]:
        states: dict[str, HookState] = {}
        for name, hook in zip(hook_names(own), own, strict=True):
            with suppress(AttributeError):  # it may not have begun to keep one
                states[name] = hook.get_state()
        _encode_all(communicator, states, lambda _: "")


def _encode_all(
    communicator: Communicator, states: dict[str, HookState], put: Callable[[Array], str]
) -> dict[str, Any]:
    forms = {name: _form_of(state) for name, state in states.items()}
    first = communicator.bcast(forms)
    with communicator.agreeing_on_input():
        for name in (name for name in forms if forms[name] != first.get(name)):
            raise InputError(
                f"the arrays in the state of {name} are {forms[name]} on rank "
                f"{communicator.rank}, but {first.get(name)} on rank 0"
            )
        contents = {name: _encode_state(name, s, put) for name, s in states.items() if s}
    return contents


def _encode_state(name: str, state: HookState, put: Callable[[Array], str]) -> dict[str, Any]:
    """The state of the hook of that `name`. `put` takes each array, and returns a name for it."""

    def entry(value: Any, key: str) -> dict[str, Any]:
        if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
            if value.ndim == 0 and value.dtype.kind in "biuf" and value.itemsize <= 8:
                return {"shared": value.item(), "dtype": value.dtype.str}
            if value.ndim and _is_numeric(value.dtype):
                return {"rows": put(np.asarray(value))}
        elif isinstance(value, _PLAIN):
            return {"shared": value}
        elif isinstance(value, dict):
            return {"dict": [[entry(k, key), entry(item, key)] for k, item in value.items()]}
        for kind, container in _CONTAINERS.items():
            if isinstance(value, container):
                return {kind: [entry(item, key) for item in value]}
        found = f"numpy's {value.dtype}" if hasattr(value, "dtype") else type(value).__name__
        raise InputError(
            f"the state of {name} holds a {found} under {key!r}, which a checkpoint cannot store; "
            "get_state may give numbers, text, arrays of numbers, and lists and dicts of them"
        )

    if not isinstance(state, dict) or not all(isinstance(key, str) for key in state):
        raise InputError(f"get_state of {name} must return a dict whose keys are text")
    return {key: entry(value, key) for key, value in state.items()}


def _decode_state(entries: dict[str, Any], get: Callable[[str], Array]) -> HookState:
    """The reverse. `get` returns this rank's rows of the array of a name."""

    def value(entry: dict[str, Any]) -> Any:
        kind, content = next(iter(entry.items()))
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(value, content))
        if kind == "dict":
            return {value(key): value(item) for key, item in content}
        if kind == "table":  # a dict of arrays, in stored checkpoints
            return {column: get(name) for column, name in content.items()}
        if kind == "rows":
            return get(content)
        return np.dtype(entry["dtype"]).type(content) if "dtype" in entry else content

    return {key: value(entry) for key, entry in entries.items()}


def _form_of(state: HookState) -> list[tuple[Any, ...]]:
    """Each array's place and type. Ranks that differed would write over each other's rows."""

    def arrays(value: Any, place: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        if isinstance(value, np.ndarray) and value.ndim:
            return [(*place, value.dtype, value.shape[1:])]
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        items = value.items() if isinstance(value, dict) else ()
        return [found for key, item in items for found in arrays(item, (*place, key))]

    return arrays(state, ())


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    if dtype.names:
        return all(_is_numeric(dtype[name].base) for name in dtype.names)
    return dtype.kind in "biufcS"
