"""Read a run's output. Nothing here starts MPI."""

import os
import tomllib
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nbody.arrays import Array, Columns, join_rows, rows_of_runs, take_rows
from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.parallel.files import described
from nbody.text import read_text
from onthefly.output import epoch_name, parameters_version
from onthefly.tables import FileTable, Table, opened
from onthefly.trees.merger_trees import MergerTrees

_SWITCHES = {
    "halos": "halos.enabled",
    "clumps": "a [clumps] table",
    "statistics": "statistics.enabled",
    "galaxies/hod": "a [galaxies.hod] table, or `onthefly mock`",
    "galaxies/sham": "a [galaxies.sham] table, or `onthefly mock`",
    "Halos": "halos.enabled",
    "Subsamples": "subsamples.enabled",
    "Associations": "associations.enabled",
    "Cleaning": "cleaning.enabled",
    "Links": "trees.enabled",
}
_FOLDERS = ("halos", "clumps", "statistics", "galaxies/hod", "galaxies/sham")
_CONE_GROUPS = {"particles": "/", "halos": "Halos", "hod": "Galaxies", "sham": "Galaxies"}
_CONE_ATTRIBUTES = ("BoxSize", "ParticleMassHMsun", "Observer", "CHI_MAX", "Parameters")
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
        self._tables: dict[tuple[Path, str, int], Table] = {}

    def __repr__(self) -> str:
        return f"<Run in {self.directory}, with epochs {self.redshifts}>"

    @property
    def redshifts(self) -> list[float]:
        """The epochs whose catalogues have been written, earliest first."""
        written = {z for folder in _FOLDERS for z in self.redshifts_of(folder)}
        return sorted(written, reverse=True)

    def redshifts_of(self, folder: str) -> list[float]:
        """The epochs that have a file in a folder, such as "clumps" or "galaxies/hod"."""
        epochs = self.parameters["output"]["redshifts"]
        return [z for z in epochs if self._path(folder, z).is_file()]

    def has(self, folder: str, redshift: float, group: str) -> bool:
        """Whether an epoch's file in a folder is there, and has this group."""
        if not self._path(folder, redshift).is_file():
            return False
        with opened(self._path(folder, redshift)) as file:
            return group in file

    def files(self) -> list[Path]:
        """The files of its epochs."""
        return [self._path(folder, z) for folder in _FOLDERS for z in self.redshifts_of(folder)]

    @cached_property
    def cosmology(self) -> Cosmology:
        """The background."""
        return Cosmology(**self.parameters["cosmology"])

    @cached_property
    def box(self) -> Box:
        """The box's size (Mpc/h), particle count and particle mass (Msun/h)."""
        for path in self.files():
            with opened(path) as file:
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
        if not 0 <= row < (count := self.halos(redshift).row_count):
            raise InputError(f"there is no halo {row} at z = {redshift:g}, of {count}")
        first = self.subsample(redshift, samples[:1])
        particles = self.members(redshift, slice(row, row + 1), list(first), samples, cleaned)[1]
        return Table(particles.__getitem__, first.column_attributes, first.attributes)

    def members(
        self,
        redshift: float,
        rows: slice,
        names: Sequence[str],
        samples: str = "AB",
        cleaned: bool = False,
    ) -> tuple[Array, Columns]:
        """`particles_of` for a range of halos: their counts, and these columns halo by halo."""
        halos, parts = self.halos(redshift), []
        cleaning = self.cleaning(redshift) if cleaned else None
        stays = np.ones(len(range(halos.row_count)[rows]), bool)
        if cleaning is not None:
            stays = cleaning.read("is_merged_to", rows) < 0

        def add(sample: Table, table: Table, ending: str) -> None:
            starts, counts = (
                table.read(f"np{kind}{ending}", rows).astype(np.int64) for kind in ("start", "out")
            )
            places = rows_of_runs(starts, counts * stays)
            places = places if table is halos else table.read(f"rows{ending}", places)
            owner = np.repeat(np.arange(len(stays)), counts * stays)
            parts.append({"owner": owner, **{name: sample.read(name, places) for name in names}})

        for table, ending in ((halos, ""), (cleaning, "_merge")):
            for name in samples if table is not None else "":
                add(self.subsample(redshift, name), table or halos, name + ending)
        particles = join_rows(parts)
        owner = particles.pop("owner")
        return np.bincount(owner, minlength=len(stays)), take_rows(
            particles, np.argsort(owner, kind="stable")
        )

    def links(self, redshift: float, kind: Literal["halos", "clumps"] = "halos") -> Table:
        """The tree links that end at an epoch."""
        return self._table(kind, redshift, "Links")

    def power_spectrum(self, redshift: float) -> Table:
        """The matter power spectrum of an epoch."""
        return self._table("statistics", redshift, "Power")

    def density_slice(self, redshift: float) -> Table:
        """`counts`: a picture of the particles with z under the attribute `SliceThickness`."""
        return self._table("statistics", redshift, "Slice")

    def galaxies(self, redshift: float, model: Literal["hod", "sham"]) -> Table:
        """The galaxies in the box at an epoch."""
        if model not in ("hod", "sham"):
            raise InputError(f'the galaxy models are "hod" and "sham", not {model!r}')
        return self._table(f"galaxies/{model}", redshift, "Galaxies")

    def lightcone(
        self, what: Literal["particles", "halos", "hod", "sham"] = "particles", cone: int = 0
    ) -> Table:
        """The subsample particles, halos or galaxies that crossed a cone, far shells first."""
        folder = (
            self.directory
            / f"lightcone/{cone}"
            / (f"galaxies/{what}" if what in ("hod", "sham") else what)
        )
        files = sorted(
            folder.glob("*.hdf5"),
            key=lambda path: -float(path.stem[1:]) if path.stem[0] == "z" else int(path.stem[4:]),
        )
        if not files:
            found = {
                path.parent.relative_to(self.directory)
                for path in self.directory.glob("lightcone/**/*.hdf5")
            }
            there = ", ".join(sorted(map(str, found))) or "none; a run needs a [[lightcone]] table"
            raise InputError(f"there is nothing in {folder}; the light cones' folders are: {there}")
        shells = [FileTable(path, _CONE_GROUPS[what]) for path in files]

        def load(name: str) -> Array:
            return np.concatenate([shell[name] for shell in shells])

        attributes = {
            name: value for name, value in shells[0].attributes.items() if name in _CONE_ATTRIBUTES
        }
        return Table(
            load,
            shells[0].column_attributes,
            attributes | {"CHI_MIN": shells[-1].attributes["CHI_MIN"]},
        )

    def lightcone_maps(self, cone: int = 0) -> list[Path]:
        """The FITS files of a cone's shells, farthest first, for `healpy.read_map`."""
        return sorted(self.directory.glob(f"lightcone/{cone}/maps/step*.fits"))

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
        return MergerTrees.open(path)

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
        path = self._path(folder, redshift)
        if not path.is_file():
            epochs = self.redshifts_of(folder)
            advice = f"the epochs are {epochs}" if epochs else f"a run needs {_SWITCHES[folder]}"
            raise InputError(f"no catalogue of {folder} at z = {redshift:g}; {advice}")
        # Reading a catalogue's units takes longer than reading a column.
        key = path, group, path.stat().st_mtime_ns
        if key not in self._tables:
            with opened(path) as file:
                if group not in file:
                    need = _SWITCHES[group.split("/")[0]]
                    raise InputError(
                        f"{path} has no {group}; it has {', '.join(file)}. A run needs {need}"
                    )
            self._tables[key] = FileTable(path, group)
        return self._tables[key]
