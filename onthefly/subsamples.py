"""Abacus's subsamples A and B: the same particles at every epoch, chosen by a hash of the ID."""

from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array, Columns, join_rows, offsets_of, read_only, take_rows
from nbody.box import from_fixed_point
from nbody.compilation import inlined, kernel
from nbody.hooks import Hook, HookState, State
from nbody.parallel.files import Dataset, described
from nbody.parallel.routing import Route
from nbody.parallel.table import KeyedTable
from onthefly.halos.finder import Halos
from onthefly.halos.groups import first_rows

NEITHER = 2
"""What `classify` gives outside both subsamples; A is 0 and B is 1."""

_HASH_SEED = 0xBEEF
_LOW_HALF = 0xFFFFFFFF
_COLUMNS = {
    "pos": described("Mpc/h", "Comoving position"),
    "vel": described("km/s", "Peculiar velocity"),
    "pid": described("1", "Particle ID"),
    "density": described("mean density", "Kernel density"),
    "tagged": described("1", "Has been in the largest L2 of a halo, at this epoch or before"),
}
_HALO_COLUMNS = {
    "npstart": described("1", "The halo's first row in the subsample"),
    "npout": described("particles", "The halo's rows in the subsample"),
    "ntagged": described("particles", "How many of those rows are tagged"),
}


@inlined
def _rotate(word: int, bits: int) -> int:
    word &= _LOW_HALF
    return (word << bits | word >> (32 - bits)) & _LOW_HALF


@kernel
def murmur_hash(ids: Array) -> Array:
    """MurmurHash3_x86_32 of the eight little-endian bytes of each uint64, with Abacus's seed."""
    hashes = np.empty(len(ids), np.uint32)
    for row in range(len(ids)):
        state = _HASH_SEED
        for shift in (0, 32):
            block = int(np.int64(ids[row]) >> shift) & _LOW_HALF
            state ^= _rotate(block * 0xCC9E2D51, 15) * 0x1B873593
            state = _rotate(state, 13) * 5 + 0xE6546B64
        state = (state ^ 8) & _LOW_HALF
        state = ((state ^ state >> 16) * 0x85EBCA6B) & _LOW_HALF
        state = ((state ^ state >> 13) * 0xC2B2AE35) & _LOW_HALF
        hashes[row] = state ^ state >> 16
    return hashes


def classify(ids: Array, fractions: tuple[float, float]) -> Array:
    """0 for each ID in subsample A, 1 for each in B, and otherwise `NEITHER`."""
    # Always read-only, so that the kernel is compiled for one type.
    draws = murmur_hash(read_only(ids)) / _LOW_HALF
    classes: Array = (draws >= fractions[0]).astype(np.uint8) + (draws >= sum(fractions))
    return classes


@dataclass(frozen=True, eq=False)
class Subsamples:
    """This rank's part of each subsample, by name: its halos' members, then the rest."""

    particles: dict[str, Columns]
    member_counts: dict[str, int]
    halo_columns: Columns

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        datasets = {
            f"Halos/{name}": Dataset(values, _HALO_COLUMNS[name[:-1]])
            for name, values in self.halo_columns.items()
        }
        for sample, columns in self.particles.items():
            members = self.member_counts[sample]
            sections = np.array([members, len(columns["pid"]) - members])
            for name, values in columns.items():
                datasets[f"Subsamples/{sample}/{name}"] = Dataset(values, _COLUMNS[name], sections)
        return datasets


class Subsampler(Hook):
    """Provides "subsamples", and remembers which of their particles have been tagged."""

    provides = ("subsamples",)

    def __init__(self, fractions: tuple[float, float], with_halos: bool) -> None:
        self.needs = ("density", "halos") if with_halos else ("density",)
        self._fractions = fractions

    def on_start(self, state: State) -> None:
        self._communicator = state.communicator
        self.set_state({"tagged": {"key": np.empty(0, np.uint64)}})

    def get_state(self) -> HookState:
        return {"tagged": self._tagged.rows}

    def set_state(self, state: HookState) -> None:
        self._tagged = KeyedTable(self._communicator, state["tagged"])

    def on_epoch(self, state: State) -> None:
        halos: Halos | None = state.products["halos"] if "halos" in self.needs else None
        classes = classify(state.ids, self._fractions)
        if halos is not None:
            member_classes = classify(halos.members["id"], self._fractions)
            sampled = member_classes != NEITHER
            self._tagged.insert({"key": halos.members["id"][sampled & halos.members["in_core"]]})
            classes[_rows_at_home(state, halos.members["index"][sampled])] = NEITHER
        result = Subsamples({}, {}, {})
        for number, sample in enumerate("AB"):
            rest = _particles_of(state, np.flatnonzero(classes == number))
            members = take_rows(rest, slice(0))
            if halos is not None:
                rows = np.flatnonzero(member_classes == number)
                members = take_rows({name: halos.members[name] for name in rest}, rows)
            particles = self._columns(state, join_rows([members, rest]))
            result.particles[sample], result.member_counts[sample] = particles, len(members["id"])
            if halos is not None:
                edges = np.searchsorted(rows, halos.offsets)
                for name, values in _index_halos(state, edges, particles["tagged"]).items():
                    result.halo_columns[f"{name}{sample}"] = values
        state.products["subsamples"] = result

    def _columns(self, state: State, particles: Columns) -> Columns:
        return {
            "pos": from_fixed_point(particles["position"], state.box.size, np.float32),
            "vel": particles["velocity"],
            "pid": particles["id"],
            "density": particles["density"],
            "tagged": self._tagged.look_up(particles["id"])[0],
        }


def _particles_of(state: State, rows: Array) -> Columns:
    return {
        "position": state.fixed_positions[rows],
        "velocity": state.velocities_of(rows),
        "id": state.ids[rows],
        "density": state.products["density"][rows],
    }


def _rows_at_home(state: State, indices: Array) -> Array:
    """This rank's rows among the canonical `indices` that any rank names. Collective."""
    starts = first_rows(state)
    route = Route(state.communicator, np.searchsorted(starts, indices, side="right") - 1)
    rows: Array = route.send(indices) - starts[state.communicator.rank]
    return rows


def _index_halos(state: State, edges: Array, tagged: Array) -> Columns:
    """The columns that lead from halos to their rows, given those rows' offsets on this rank."""
    return {
        "npstart": (state.communicator.sum_below(edges[-1]) + edges[:-1]).astype(np.uint64),
        "npout": np.diff(edges).astype(np.uint32),
        "ntagged": np.diff(offsets_of(tagged)[edges]).astype(np.uint32),
    }
