"""Cleaning: merge halos that were once κ times as heavy (Bose et al. 2022, section 4.2).

Each halo carries its main branch forward, so an epoch is cleaned as soon as it is found.
"""

from dataclasses import dataclass

import numpy as np

from nbody.hooks import HookState
from nbody.kernels.arrays import Array, Columns, offsets_of, rows_of_runs, run_offsets, take_rows
from nbody.kernels.neighbours import Grid
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset
from nbody.parallel.keyed_table import KeyedTable
from nbody.parallel.ragged import Ragged
from nbody.parallel.routing import Route
from onthefly.io.columns import datasets_of
from onthefly.products.associations.associator import progenitor_offsets
from onthefly.products.associations.hosts import REACH, Around, Flagged, choose_hosts
from onthefly.products.associations.schema import CLEANING_COLUMNS

HALO_COLUMNS_NEEDED = ("HaloIndex", "N", "x_L2com", "v_L2com", "vcirc_max_L2com", "sigmav3d_L2com")

_HISTORIES = {"HaloIndex": "i8", "N": "u4", "vcirc_max_L2com": "f4", "sigmav3d_L2com": "f4"}


@dataclass(frozen=True, eq=False)
class Cleaning:
    """This rank's rows, and the redshifts of the histories' columns, latest first."""

    columns: Columns
    redshifts: list[float]

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return datasets_of("Cleaning", self.columns, CLEANING_COLUMNS)

    def attributes(self) -> Columns:
        """What goes into that file's attributes."""
        return {"TimeSliceRedshiftsPrev": np.array(self.redshifts)}


@dataclass(frozen=True)
class CleaningRules:
    """A halo is flagged if it was once `kappa` times as heavy; the rest are the papers' options."""

    kappa: float = 2.0
    stay_merged: bool = False
    merge_splits: bool = False
    merge_to_nearest: bool = False


class Cleaner:
    """Carries main branches from epoch to epoch. The methods are collective."""

    def __init__(self, communicator: Communicator, box_size: float, rules: CleaningRules) -> None:
        self._communicator = communicator
        self._box_size = box_size
        self._rules = rules
        branches: Columns = {name: np.empty((0, 0), kind) for name, kind in _HISTORIES.items()}
        others = {"key": "i8", "host": "i8", "x_L2com": "3f4", "v_L2com": "3f4"}
        branches |= {name: np.empty(0, kind) for name, kind in others.items()}
        self.set_state({"branches": branches, "epochs": []})

    def get_state(self) -> HookState:
        """This rank's rows of what is carried forward."""
        return {"branches": self._previous.rows, "epochs": self._redshifts}

    def set_state(self, state: HookState) -> None:
        """Take back the rows of `get_state`, spread over the ranks in any way."""
        self._previous = KeyedTable(self._communicator, state["branches"])
        self._redshifts: list[float] = list(state["epochs"])

    def clean(self, redshift: float, halos: Columns, associations: Columns) -> Cleaning:
        """The next epoch's cleaning, from its columns. With `npstartA`, subsamples are merged."""
        keys = halos["HaloIndex"]
        main = associations["MainProgenitor"]
        past = self._past_of(main)
        chosen = self._choose(halos, associations, past)
        hosts = _follow_chains(self._communicator, keys, halos["N"], chosen)
        stays = hosts < 0

        columns = {"is_merged_to": hosts, **self._receive(halos, hosts, past["N"])}
        columns["N_total"] = (halos["N"] + columns["N_merge"]) * stays
        columns["haloindex_mainprog"] = np.where(stays, main, -1)
        for name in ("x_L2com", "v_L2com", "vcirc_max_L2com", "sigmav3d_L2com"):
            columns[f"{name}_mainprog"] = np.where(stays[:, None], past[name], 0)
        result = Cleaning(columns, self._redshifts[:0:-1])

        # As in Abacus, a history never reaches the first epoch.
        width = len(self._redshifts)
        carried = {n: np.column_stack([halos[n], past[n]])[:, :width] for n in _HISTORIES}
        carried |= {
            "key": keys,
            "host": hosts,
            "x_L2com": halos["x_L2com"],
            "v_L2com": halos["v_L2com"],
        }
        self._previous = KeyedTable(self._communicator, carried)
        self._redshifts.append(redshift)
        return result

    def _past_of(self, main: Array) -> Columns:
        """What each halo's main progenitor carried: -1 for keys and 0 for values if it has none."""
        found, rows = self._previous.look_up(main)
        past = {}
        for name, values in rows.items():
            absent = -1 if values.dtype == np.int64 else 0
            past[name] = np.full((len(main), *values.shape[1:]), absent, values.dtype)
            past[name][found] = values
        return past

    def _choose(self, halos: Columns, associations: Columns, past: Columns) -> Array:
        """Each halo's own choice of host, or -1."""
        rules = self._rules
        sizes = halos["N"].astype(np.int64)
        heads = {
            "key": halos["HaloIndex"],
            "position": halos["x_L2com"],
            "size": sizes,
            "main_progenitor": associations["MainProgenitor"],
            "branch_keys": past["HaloIndex"],
        }
        own = {
            "branch_sizes": past["N"],
            "former_host": past["host"] if rules.stay_merged else np.full(len(sizes), -1),
            "is_split": (associations["IsPotentialSplit"] > 0) & rules.merge_splits,
        }
        was_heavier = past["N"].max(axis=1, initial=0) >= rules.kappa * sizes
        rows = np.flatnonzero(was_heavier | own["is_split"] | (own["former_host"] >= 0))
        flagged = Flagged(**take_rows(heads | own, rows))
        lists = {"progenitors": associations["Progenitors"]}
        near = Ragged(heads, progenitor_offsets(associations), lists).near(
            self._communicator, flagged.position, REACH, self._box_size
        )
        columns = {
            name: np.require(values, None, ("C", "W")) for name, values in near.heads.items()
        }
        grid = Grid.of(columns.pop("position"), self._box_size, REACH)
        around = Around(**columns, offsets=near.offsets, **near.members)
        chosen = np.full(len(sizes), -1)
        chosen[rows] = choose_hosts(flagged, around, grid, rules.kappa, rules.merge_to_nearest)
        return chosen

    def _receive(self, halos: Columns, hosts: Array, histories: Array) -> Columns:
        """What each halo gets from those that are merged into it, in the order of their keys."""
        keys = halos["HaloIndex"]
        count = len(hosts)
        samples = [sample for sample in "AB" if f"npstart{sample}" in halos]
        names = ["N", *(f"{kind}{sample}" for sample in samples for kind in ("npstart", "npout"))]
        gifts = {"host": hosts, "history": histories, **{name: halos[name] for name in names}}
        gifts = take_rows(gifts, hosts >= 0)
        gifts = Route.to_holders(self._communicator, keys, gifts["host"]).send_columns(gifts)
        gifts = take_rows(gifts, np.argsort(gifts["host"], kind="stable"))
        rows = np.searchsorted(keys, gifts["host"])

        def totals(name: str) -> Array:
            return np.bincount(rows, gifts[name], count).astype(np.uint32)

        columns = {"N_merge": totals("N")}
        columns["N_mainprog"] = _add_distinct(
            histories * (hosts < 0)[:, None], rows, gifts["history"]
        )
        for sample in samples:
            lengths = gifts[f"npout{sample}"].astype(np.int64)
            received = rows_of_runs(gifts[f"npstart{sample}"].astype(np.int64), lengths)
            columns[f"rows{sample}_merge"] = received
            columns[f"npout{sample}_merge"] = counts = totals(f"npout{sample}")
            first = self._communicator.sum_below(len(received))
            columns[f"npstart{sample}_merge"] = first + offsets_of(counts)[:-1]
        return columns


def _add_distinct(table: Array, rows: Array, additions: Array) -> Array:
    """Make each of these rows of `table` the sum of the distinct values that it has or gets."""
    hosts = np.unique(rows)
    width = table.shape[1]
    values = np.concatenate([table[hosts], additions]).ravel()
    places = (np.concatenate([hosts, rows])[:, None] * width + np.arange(width)).ravel()
    order = np.lexsort((values, places))
    distinct = order[run_offsets(places[order], values[order])[:-1]]
    table[hosts] = 0
    np.add.at(table.reshape(-1), places[distinct], values[distinct])
    return table


def _follow_chains(communicator: Communicator, keys: Array, sizes: Array, chosen: Array) -> Array:
    """The surviving halo that each choice leads to, or -1. Of a cycle, the heaviest survives."""
    rows = np.flatnonzero(chosen >= 0)
    total = int(communicator.sum(len(rows)))
    paths = take_rows({"key": keys, "ahead": chosen, "best": keys, "size": sizes}, rows)
    # Each round doubles the path that a halo has seen. Only one into a cycle never ends.
    for _ in range(total.bit_length() + 1):
        goes_on, rest = KeyedTable(communicator, paths).look_up(paths["ahead"])
        if not communicator.max(goes_on.any()):
            break
        size = paths["size"][goes_on]
        best = paths["best"][goes_on]
        better = (rest["size"] > size) | ((rest["size"] == size) & (rest["best"] < best))
        paths["best"][goes_on] = np.where(better, rest["best"], best)
        paths["size"][goes_on] = np.maximum(size, rest["size"])
        paths["ahead"][goes_on] = rest["ahead"]
    else:
        paths["ahead"][goes_on] = rest["best"]
    hosts = np.full(len(keys), -1)
    hosts[rows] = np.where(paths["ahead"] == paths["key"], -1, paths["ahead"])
    return hosts
