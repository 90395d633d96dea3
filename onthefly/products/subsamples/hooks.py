"""Abacus's subsamples A and B: the same particles at every epoch, chosen by a hash of the ID."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nbody.box import from_fixed_point
from nbody.hook_calls import TrailingHook
from nbody.hooks import HookState, State
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, join_rows, offsets_of, read_only, take_rows
from nbody.kernels.random import hash_bound, murmur_hash
from nbody.kernels.threads import Threads
from nbody.parallel.hdf5 import Dataset
from nbody.parallel.keyed_table import KeyedTable
from nbody.queries import Queries
from onthefly.io.columns import datasets_of
from onthefly.products.halos.hooks import Halos, density_in_memory
from onthefly.products.subsamples.schema import PARTICLE_COLUMNS, RANGE_COLUMNS

NEITHER = 2
"""What `classify` gives outside both subsamples; A is 0 and B is 1."""

_NAMES = ("position", "velocity", "id", "density")


def classify(ids: Array, fractions: tuple[float, float]) -> Array:
    """0 for each ID in subsample A, 1 for each in B, and otherwise `NEITHER`."""
    # Always read-only, so that the kernel is compiled for one type.
    hashes = murmur_hash(read_only(ids))
    in_a = hash_bound(fractions[0])
    in_either = hash_bound(sum(fractions))
    classes: Array = (hashes >= in_a).view(np.uint8) + (hashes >= in_either)
    return classes


@dataclass(frozen=True, eq=False)
class Subsamples:
    """This rank's part of each subsample, by name: its halos' members, then the rest."""

    particles: dict[str, Columns]
    member_counts: dict[str, int]
    halo_columns: Columns

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        datasets = datasets_of("Halos", self.halo_columns, RANGE_COLUMNS)
        for sample, columns in self.particles.items():
            members = self.member_counts[sample]
            sections = np.array([members, len(columns["pid"]) - members])
            datasets |= datasets_of(f"Subsamples/{sample}", columns, PARTICLE_COLUMNS, sections)
        return datasets


class _Sampled(NamedTuple):
    field: Columns
    members: Columns
    rows: Array  # of the latter, among all the halos' members
    in_core: Array


class Subsampler(TrailingHook):
    """Provides "subsamples", and remembers which of their particles have been tagged."""

    stored_name = "Subsampler"
    provides = ("subsamples",)

    def __init__(self, fractions: tuple[float, float], with_halos: bool) -> None:
        self.needs = ("density", "halos") if with_halos else ("density",)
        self._fractions = fractions

    def on_start(self, state: State) -> None:
        self._communicator = state.communicator
        self._threads = state.threads
        self.set_state({"tagged": {"key": np.empty(0, np.uint64)}})

    def get_state(self) -> HookState:
        return {"tagged": self._tagged.rows}

    def set_state(self, state: HookState) -> None:
        self._tagged = KeyedTable(self._communicator, state["tagged"], self._threads)

    def begin_epoch(self, state: State) -> _Sampled:
        halos: Halos | None = state.products["halos"] if "halos" in self.needs else None
        queries = Queries(state)
        bound = hash_bound(sum(self._fractions))
        free = queries.sampled_rows(bound)
        if halos is not None:
            rows, sampled = halos.members.sampled(bound)
            kernels = sampled.kernels
            is_member = queries.memory.arrays.zeros(queries.count, bool)
            sampled.pool.flag_at_home(sampled.rows, is_member)
            free = kernels.take(free, kernels.rows_where(~kernels.take(is_member, free)))
            del is_member
        field = queries.fetch(free, _NAMES, density_in_memory(state))
        if halos is None:
            return _Sampled(field, take_rows(field, slice(0)), np.empty(0, int), np.empty(0, bool))
        # The associations read the IDs and the densities too, so those are kept.
        members = {name: sampled[name] for name in ("id", "density")}
        members |= {name: sampled.fetch(name) for name in ("position", "velocity")}
        return _Sampled(field, members, rows, sampled.fetch("in_core"))

    def finish_epoch(self, state: State, taken: _Sampled) -> None:
        halos: Halos | None = state.products["halos"] if "halos" in self.needs else None
        field, members, rows, in_core = taken
        threads = state.threads
        if halos is not None:
            self._tagged.insert({"key": members["id"][in_core]})
        for table in (members, field):
            table["tagged"] = self._tagged.look_up(table["id"])[0]

        def choose(task: tuple[int, Columns]) -> tuple[Array, Columns]:
            number, table = task
            chosen = np.flatnonzero(classify(table["id"], self._fractions) == number)
            own = threaded.take_rows(Threads(), {n: table[n] for n in (*_NAMES, "tagged")}, chosen)
            position = from_fixed_point(own.pop("position"), state.box.size, np.float32)
            return chosen, {
                "pos": position,
                "vel": own.pop("velocity"),
                "pid": own.pop("id"),
                **own,
            }

        parts = threads.map(choose, [(n, table) for table in (field, members) for n in (1, 0)])[
            ::-1
        ]
        joined = threads.map(lambda n: join_rows([parts[n][1], parts[2 + n][1]]), range(2))
        result = Subsamples(dict(zip("AB", joined, strict=True)), {}, {})
        for sample, (chosen, own) in zip("AB", parts, strict=False):
            result.member_counts[sample] = len(chosen)
            if halos is not None:
                edges = np.searchsorted(rows[chosen], halos.offsets)
                for name, values in _index_halos(state, edges, own["tagged"]).items():
                    result.halo_columns[f"{name}{sample}"] = values
        state.products["subsamples"] = result


def _index_halos(state: State, edges: Array, tagged: Array) -> Columns:
    """The columns that lead from halos to their rows, given those rows' offsets on this rank."""
    return {
        "npstart": (state.communicator.sum_below(edges[-1]) + edges[:-1]).astype(np.uint64),
        "npout": np.diff(edges).astype(np.uint32),
        "ntagged": np.diff(offsets_of(tagged)[edges]).astype(np.uint32),
    }
