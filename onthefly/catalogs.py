"""Read a run's output. Nothing here starts MPI."""

import os
import tomllib
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nbody.arrays import Array, join_rows, rows_of_runs
from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.parallel.files import described
from nbody.text import read_text
from onthefly.output import epoch_name, parameters_version
from onthefly.tables import Table, opened
from onthefly.trees.merger_trees import MergerTrees

_SWITCHES = {
    "halos": "halos.enabled",
    "clumps": "a [clumps] table",
    "Halos": "halos.enabled",
    "Subsamples": "subsamples.enabled",
    "Associations": "associations.enabled",
    "Cleaning": "cleaning.enabled",
    "Links": "trees.enabled",
}
_LISTS = ("Progenitors", "rowsA_merge", "rowsB_merge")  # columns that have no row for each halo


class Run:
    """The output directory of a run, finished or not. Redshifts count to three decimals."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory).expanduser()
        path = self.directory / "params.toml"
        if not path.is_file():
            raise InputError(f"{self.directory} holds no run: it has no params.toml")
        text = read_text(path)
        parameters_version(path, text)
        self.parameters: dict[str, Any] = tomllib.loads(text)
        """The resolved parameters, by table."""

    def __repr__(self) -> str:
        return f"<Run in {self.directory}, with epochs {self.redshifts}>"

    @property
    def redshifts(self) -> list[float]:
        """The epochs whose catalogues have been written, earliest first."""
        written = {*self.redshifts_of("halos"), *self.redshifts_of("clumps")}
        return sorted(written, reverse=True)

    def redshifts_of(self, folder: str) -> list[float]:
        """The epochs that have a file in a folder, such as "clumps" or "galaxies/hod"."""
        epochs = self.parameters["output"]["redshifts"]
        return [z for z in epochs if self._path(folder, z).is_file()]

    @cached_property
    def cosmology(self) -> Cosmology:
        """The background."""
        return Cosmology(**self.parameters["cosmology"])

    @cached_property
    def box(self) -> Box:
        """The box's size (Mpc/h), particle count and particle mass (Msun/h)."""
        for path in sorted(self.directory.glob("[hcs]*/z*.hdf5")):
            with opened(path) as file:
                if "ParticleCount" in file.attrs:
                    size, count = float(file.attrs["BoxSize"]), int(file.attrs["ParticleCount"])
                    return Box(size, count, float(file.attrs["ParticleMassHMsun"]))
        raise InputError(f"{self.directory} holds no epoch yet")

    def halos(self, redshift: float, cleaned: bool = False) -> Table:
        """The halo catalogue of an epoch.

        If `cleaned`, it has only the halos that were not merged away, with `N` counting what
        they received, the columns of `cleaning`, and each one's `row` in the whole catalogue.
        """
        halos = self._table("halos", redshift, "Halos")
        if not cleaned:
            return halos
        cleaning = self.cleaning(redshift)
        rows = np.flatnonzero(cleaning["is_merged_to"] < 0)
        sources = {name: (t, name) for t in (halos, cleaning) for name in t if name not in _LISTS}
        sources["N"] = cleaning, "N_total"
        words = {n: described(t.units[own], t.descriptions[own]) for n, (t, own) in sources.items()}
        words["row"] = described("1", "Row in the catalogue that is not cleaned")

        def load(name: str) -> Array:
            return rows.copy() if name == "row" else sources[name][0][sources[name][1]][rows]

        return Table(load, words, halos.attributes)

    def associations(self, redshift: float) -> Table:
        """The halos' progenitors at the two epochs before, with rows as in `halos`."""
        return self._table("halos", redshift, "Associations")

    def cleaning(self, redshift: float) -> Table:
        """What cleaning did to each halo, with rows as in `halos`."""
        return self._table("halos", redshift, "Cleaning")

    def subsample(self, redshift: float, name: str = "A") -> Table:
        """Subsample "A" or "B" of an epoch."""
        if name not in ("A", "B"):
            raise InputError(f'the subsamples are "A" and "B", not {name!r}')
        return self._table("halos", redshift, f"Subsamples/{name}")

    def particles_of(
        self, redshift: float, row: int, samples: str = "AB", cleaned: bool = False
    ) -> Table:
        """The subsample particles of the halo in a `row` of the catalogue that is not cleaned.

        If `cleaned`, those that it received follow its own, and one merged away has none.
        """
        first = self.subsample(redshift, samples[:1])
        if cleaned:
            self.cleaning(redshift)
        parts = []
        with opened(self._path("halos", redshift)) as file:
            if not 0 <= row < (count := len(self.halos(redshift)["N"])):
                raise InputError(f"there is no halo {row} at z = {redshift:g}, of {count}")
            for sample in samples:
                self.subsample(redshift, sample)
                rows = _subsample_rows(file, row, sample, cleaned)
                ascending, places = np.unique(rows, return_inverse=True)
                group = file[f"Subsamples/{sample}"]
                parts.append({name: group[name][ascending][places] for name in first})
        words = {name: described(first.units[name], first.descriptions[name]) for name in first}
        return Table(join_rows(parts).__getitem__, words, first.attributes)

    def clumps(self, redshift: float) -> Table:
        """The halos and subhalos that the watershed found at an epoch."""
        return self._table("clumps", redshift, "Clumps")

    def orphans(self, redshift: float) -> Table:
        """The particles that stand for clumps which have merged."""
        return self._table("clumps", redshift, "Orphans")

    def trees(self, kind: Literal["halos", "clumps"] = "halos") -> MergerTrees:
        """The halos or clumps of all epochs with their Sussing pointers, depth-first."""
        path = self.directory / "trees" / f"{kind}.hdf5"
        if not path.is_file():
            there = ", ".join(file.stem for file in path.parent.glob("*.hdf5")) or "none"
            raise InputError(
                f"there is no {path}: those trees were off, or the run has not ended; "
                f"the trees there are: {there}"
            )
        return MergerTrees.read(path)

    def tree_of(
        self, redshift: float, row: int, kind: Literal["halos", "clumps"] = "halos"
    ) -> MergerTrees:
        """The tree of one row of a catalogue, which is the tree's row 0."""
        trees = self.trees(kind)
        at_epoch = [epoch_name(z) == epoch_name(redshift) for z in trees.redshifts]
        nodes = np.flatnonzero(np.array(at_epoch)[trees.epochs] & (trees["HaloIndex"] == row))
        if len(nodes) == 0:
            raise InputError(
                f"the trees have no row {row} at z = {redshift:g}; their epochs are "
                f"{trees.redshifts.tolist()}"
            )
        return trees.extract(int(nodes[0]))

    def _path(self, folder: str, redshift: float) -> Path:
        return self.directory / folder / f"{epoch_name(redshift)}.hdf5"

    def _table(self, folder: str, redshift: float, group: str) -> Table:
        path, epochs = self._path(folder, redshift), self.redshifts_of(folder)
        if not path.is_file():
            advice = f"the epochs are {epochs}" if epochs else f"a run needs {_SWITCHES[folder]}"
            raise InputError(f"no catalogue of {folder} at z = {redshift:g}; {advice}")
        try:
            return Table.from_file(path, group)
        except InputError as error:
            if " has no " not in str(error):
                raise
            raise InputError(f"{error}. A run needs {_SWITCHES[group.split('/')[0]]}") from None


def _subsample_rows(file: Any, row: int, sample: str, cleaned: bool) -> Array:
    def run(start: str, count: str) -> Array:
        return rows_of_runs(
            *(file[name][row : row + 1].astype(np.int64) for name in (start, count))
        )

    rows = run(f"Halos/npstart{sample}", f"Halos/npout{sample}")
    if not cleaned:
        return rows
    places = run(f"Cleaning/npstart{sample}_merge", f"Cleaning/npout{sample}_merge")
    rows = np.append(rows, file[f"Cleaning/rows{sample}_merge"][places])
    return rows if file["Cleaning/is_merged_to"][row] < 0 else rows[:0]
