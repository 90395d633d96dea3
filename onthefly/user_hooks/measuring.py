"""The built-in hook that calls one `HaloHook`, and carries its results along the trees."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.errors import InputError
from nbody.hooks import BuiltInHook, HookState, State, name_of
from nbody.kernels.arrays import Array, Columns, read_only, take_rows
from nbody.kernels.hashing import as_keys, find_rows, index_of
from nbody.parallel.hdf5 import Dataset
from nbody.parallel.keyed_table import KeyedTable
from nbody.queries import Queries
from onthefly.io.columns import Column, datasets_of
from onthefly.products.context import Context
from onthefly.products.halos.spherical_overdensity import needed_particles
from onthefly.products.trees.acacia import MERGER
from onthefly.user_hooks.declared import has_batch_form, store_results
from onthefly.user_hooks.halo_hook import Around, Halo, HaloHook, Progenitors
from onthefly.user_hooks.neighbours import Neighbours, particles_within

_GROUPS = {"halos": "Halos", "subhalos": "Subhalos"}


@dataclass(frozen=True, eq=False)
class Measured:
    """One hook's columns for this rank's rows of a group."""

    group: str
    columns: Columns
    table: dict[str, Column]

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return datasets_of(self.group, self.columns, self.table)


class _Objects(NamedTuple):
    """Those of this rank's halos or subhalos that are in the trees."""

    rows: Array  # among all of this rank's
    columns: Columns
    keys: Array
    centres: Array
    radii: Array  # R200m
    links: Columns


class Measurer(BuiltInHook):
    """Provides the columns of `table`. It has its hook's name, so `--without` takes both."""

    def __init__(
        self, context: Context, hook: HaloHook, table: dict[str, Column], number: int
    ) -> None:
        self.stored_name = name_of(hook)
        self.provides = (f"columns of hook {number}",)
        catalog = context.catalog if hook.kind == "halos" else context.subhalo_catalog
        self._parts = [*dict.fromkeys([*catalog.needs, *["structure"] * (hook.kind == "halos")])]
        self.needs = (*self._parts, *["links"] * (hook.kind == "halos"), *hook.needs)
        catalog.including(*self.provides)
        self._hook = hook
        self._table = table
        self._output = context.output
        on_cones = {n for cone in context.parameters.cones.values() for n in cone.halo_columns}
        self._is_on_cones = hook.kind == "halos" and bool(on_cones & table.keys())

    def on_start(self, state: State) -> None:
        self._communicator = state.communicator
        none = {"key": np.empty(0, np.int64), "redshift": np.empty(0)}
        self._ends = KeyedTable(state.communicator, none | _prefixed(self._blank(0)))

    def get_state(self) -> HookState:
        return {"ends": self._ends.rows}

    def set_state(self, state: HookState) -> None:
        then, now = (
            {name: (values.dtype.name, *values.shape[1:]) for name, values in _own(rows).items()}
            for rows in (state["ends"], self._ends.rows)
        )
        with self._communicator.agreeing_on_input():
            if then != now:
                raise InputError(
                    f"{self.stored_name}.columns were {then} at the start, and are now {now}; "
                    f"restore them, or give the hook up with --without {self.stored_name}"
                )
        self._ends = KeyedTable(self._communicator, state["ends"])

    def on_epoch(self, state: State) -> None:
        group = _GROUPS[self._hook.kind]
        if state.redshift in self._output.interims and not self._is_on_cones:
            state.products[self.provides[0]] = Measured(group, {}, {})
            return
        objects = self._objects(state)
        results = self._blank(len(objects.rows))
        self._hook.epoch = state
        try:
            self._measure(state, objects, results)
        finally:
            del self._hook.epoch  # it holds on to the particles
        # A halo that has merged may come back as a jumper, and a subhalo never does.
        links = objects.links
        is_spent = (links["kind"] != MERGER) | (self._hook.kind == "subhalos")
        self._ends.remove(links["progenitor"][is_spent])
        times = np.full(len(objects.keys), state.redshift)
        self._ends.insert({"key": objects.keys, "redshift": times} | _prefixed(results))
        columns = self._blank(len(state.products[self._hook.kind].offsets) - 1)
        for name, values in columns.items():
            values[objects.rows] = results[name]
        state.products[self.provides[0]] = Measured(group, columns, self._table)

    def _blank(self, count: int) -> Columns:
        kinds = {name: np.dtype(kind) for name, kind in self._hook.columns.items()}
        return {
            name: np.full(
                (count, *kind.shape), np.nan if kind.base.kind == "f" else 0, kind.base.name
            )
            for name, kind in kinds.items()
        }

    def _objects(self, state: State) -> _Objects:
        prefix = f"{_GROUPS[self._hook.kind]}/"
        columns = {
            path.removeprefix(prefix): dataset.rows[0 : len(dataset.rows)]
            for part in self._parts
            for path, dataset in state.products[part].datasets().items()
            if path.startswith(prefix)
        }
        if self._hook.kind == "halos":
            rows = np.arange(len(columns["N"]))
            keys, centres, radii = (columns[name] for name in ("HaloIndex", "x_L2com", "R200m"))
            links = state.products["links"].columns
        else:
            rows = np.flatnonzero(columns["is_in_trees"])
            columns = take_rows(columns, rows)
            keys, centres = columns["SubhaloIndex"], columns["position"]
            radii = np.cbrt(columns["N"] / needed_particles(state)["200m"])
            radii *= state.box.size / FIXED_POINT_RANGE
            links = state.products["subhalos"].links.columns
        columns = {name: read_only(values) for name, values in columns.items()}
        return _Objects(rows, columns, keys, centres, radii.astype(np.float64), links)

    def _measure(self, state: State, objects: _Objects, out: Columns) -> None:
        hook = self._hook
        found = self._ends.look_up(objects.links["progenitor"])[1]
        past = _own(found)
        links = {"redshift": found["redshift"], "kind": read_only(objects.links["kind"])}
        starts = np.searchsorted(objects.links["descendant"], objects.keys)
        starts = np.append(starts, len(links["kind"]))
        rows = (state.products[hook.kind].first_row + objects.rows).tolist()
        memory = Queries(state).memory
        for piece in self._pieces(state, objects):
            first, stop = piece.spheres.start, piece.spheres.stop
            if has_batch_form(hook):
                with self._blaming(state, lambda: (rows[first], rows[stop - 1])):  # noqa: B023
                    halos = take_rows(objects.columns, piece.spheres)
                    earlier = Progenitors(past, links, starts[first : stop + 1])
                    results = hook.measure_batch(halos, piece, earlier)
                    store_results(_on_host(results, memory.download), out, piece.spheres)
                continue
            edges = piece.offsets.tolist()
            with self._blaming(state, lambda: (rows[own],)):  # noqa: B023
                for own in range(first, stop):
                    results = hook.measure(
                        Halo(objects.columns, own, rows[own]),
                        Around(piece, slice(edges[own - first], edges[own - first + 1])),
                        Progenitors(past, links, starts[own : own + 2]),
                    )
                    store_results(results, out, own)

    def _pieces(self, state: State, objects: _Objects) -> Iterator[Neighbours]:
        hook = self._hook
        memory = Queries(state).memory
        on_device = hook.on_device and has_batch_form(hook)
        found = state.products[hook.kind]

        @functools.cache
        def members() -> tuple[Array, Array]:
            ids = as_keys(found.members["id"])
            return index_of(ids), ids

        def find_members(piece: Neighbours) -> Array:
            ids = as_keys(memory.download(piece.id) if on_device else piece.id)
            flags = np.empty(len(ids), bool)
            places = find_rows(*members(), ids, flags)
            owners = np.repeat(objects.rows[piece.spheres], np.diff(piece.offsets))[flags]
            flags[flags] = (found.offsets[owners] <= places) & (places < found.offsets[owners + 1])
            return memory.upload(flags) if on_device else flags

        for piece in particles_within(
            state, objects.centres, hook.radius * objects.radii, on_device
        ):
            piece._find_members = find_members
            yield piece

    @contextmanager
    def _blaming(self, state: State, rows: Callable[[], Sequence[int]]) -> Iterator[None]:
        """Say where an error arose. `rows` gives those of the catalogue that are in hand."""
        try:
            yield
        except Exception as error:
            noun = self._hook.kind if len(rows()) > 1 else self._hook.kind[:-1]
            where = (
                f"{self.stored_name} failed on the {noun} of row {' to '.join(map(str, rows()))} "
                f"at z = {state.redshift:.3f}"
            )
            if isinstance(error, InputError):
                raise InputError(f"{where}: {error}") from None
            raise RuntimeError(f"{where}: {type(error).__name__}: {error}") from error


def _on_host(results: Any, download: Callable[[Array], Array]) -> Any:
    if not isinstance(results, dict):
        return results
    return {
        name: download(values) if hasattr(values, "__cuda_array_interface__") else values
        for name, values in results.items()
    }


def _prefixed(columns: Columns) -> Columns:
    """Under names that cannot be those of a `KeyedTable`'s other columns."""
    return {f"own {name}": values for name, values in columns.items()}


def _own(rows: Columns) -> Columns:
    return {name[4:]: values for name, values in rows.items() if name.startswith("own ")}
