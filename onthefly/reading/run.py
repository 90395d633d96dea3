"""Read a run's output. Nothing here starts MPI."""

import copy
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nbody.box import Box
from nbody.cosmology import SPECTRUM_FIELDS, Cosmology
from nbody.errors import InputError, InputWarning
from nbody.io import read_text
from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import described
from onthefly import registry
from onthefly.io.catalogs import members_of
from onthefly.io.format import INTERIMS, epoch_name, opened, parameters_version, text_of
from onthefly.io.provenance import refuse_stranger, tables_of, with_absolute_inputs
from onthefly.io.toml import parse_toml
from onthefly.reading import lensing, one_tree
from onthefly.reading.cones import shell_files
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.table import FileTable, JoinedTable, Table
from onthefly.reading.unchanged import version_of

_CONE_GROUPS = {"particles": "/", "halos": "Halos"}
_CONE_ATTRIBUTES = ("BoxSize", "ParticleMassHMsun", "Observer", "CHI_MAX", "Parameters")
_LISTS = ("Progenitors", "rowsA_merge", "rowsB_merge")  # columns that have no row for each halo


_ALWAYS_WRITTEN: dict[str, dict[str, Any]] = {
    "cosmology": dict.fromkeys(("omega_m", "omega_smooth", "h", "w0", "wa"), int | float),
    "output": {"directory": str, "redshifts": list, "snapshots": list},
    "resources": {"enforce": bool},  # the last
}


class Run:
    """The output directory of a run, finished or not. Redshifts count to three decimals."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._given = Path(directory).expanduser()
        self._absolute = self._given.absolute()
        path = self.directory / "params.toml"
        if not os.path.isfile(path):
            raise InputError(f"{self.directory} holds no run: it has no params.toml")
        self.parameters: dict[str, Any] = with_absolute_inputs(_read_resolved(path), self._absolute)
        """The resolved parameters, by table. `output.directory` is where the run is now."""
        if os.path.realpath(
            os.path.expanduser(self.parameters["output"]["directory"])
        ) != os.path.realpath(self._absolute):
            self.parameters["output"]["directory"] = str(self._absolute)
        self._stated = copy.deepcopy(self.parameters)  # users may change the others
        self._tables: dict[tuple[Path, str], tuple[object, Table]] = {}

    @property
    def directory(self) -> Path:
        """Where it is, also after a change of the working directory."""
        return self._given if self._given.absolute() == self._absolute else self._absolute

    def __repr__(self) -> str:
        return f"<Run in {self.directory}, with epochs {self.redshifts}>"

    @property
    def redshifts(self) -> list[float]:
        """The epochs whose catalogues have been written, earliest first."""
        written = {z for folder in registry.epoch_folders() for z in self.redshifts_of(folder)}
        return sorted(written, reverse=True)

    @property
    def interim_redshifts(self) -> list[float]:
        """The steps between epochs at which the light cones' objects were found, earliest first.

        `halos` and the like open their catalogues too, whose subsamples have only halos' members.
        """
        redshifts = []
        paths = self.directory.glob(f"{INTERIMS}/**/z*.hdf5")
        for path in {path.name: path for path in paths}.values():
            with opened(path) as file:
                redshifts.append(float(file.attrs["Redshift"]))
        return sorted(redshifts, reverse=True)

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
        return [
            self._path(folder, z)
            for folder in registry.epoch_folders()
            for z in self.redshifts_of(folder)
        ]

    @cached_property
    def cosmology(self) -> Cosmology:
        """The background. What an initial file did not state is NaN."""
        return Cosmology(**dict.fromkeys(SPECTRUM_FIELDS, math.nan) | self.parameters["cosmology"])

    @cached_property
    def box(self) -> Box:
        """The box's size (Mpc/h), particle count and particle mass (Msun/h)."""
        for path in self.files() or self.directory.glob(f"{INTERIMS}/**/z*.hdf5"):
            with opened(path) as file:
                refuse_stranger(path, tables_of(text_of(file.attrs["Parameters"])), self._stated)
                size, count = float(file.attrs["BoxSize"]), int(file.attrs["ParticleCount"])
                return Box(size, count, float(file.attrs["ParticleMassHMsun"]))
        raise InputError(f"{self.directory} holds no epoch yet")

    def halos(self, redshift: float, cleaned: bool = False) -> Table:
        """The halo catalogue of an epoch.

        If `cleaned`, it has only the halos that were not merged away, with `N` counting what
        they received, the columns of `cleaning`, and each one's `row` in the whole catalogue.
        """
        halos = self.table("halos", redshift, "Halos")
        if not cleaned:
            return halos
        cleaning = self.cleaning(redshift)
        rows = np.flatnonzero(cleaning["is_merged_to"] < 0)
        sources = {name: (t, name) for t in (halos, cleaning) for name in t if name not in _LISTS}
        sources["N"] = cleaning, "N_total"
        words = {n: described(t.units[own], t.descriptions[own]) for n, (t, own) in sources.items()}
        words["row"] = described("1", "Row in the catalogue that is not cleaned")

        load = functools.partial(_cleaned_column, sources, rows)
        return Table(load, words, halos.attributes)

    def associations(self, redshift: float) -> Table:
        """The halos' progenitors at the two epochs before, with rows as in `halos`."""
        return self.table("halos", redshift, "Associations")

    def cleaning(self, redshift: float) -> Table:
        """What cleaning did to each halo, with rows as in `halos`."""
        return self.table("halos", redshift, "Cleaning")

    def subsample(self, redshift: float, name: str = "A") -> Table:
        """Subsample "A" or "B" of an epoch."""
        if name not in ("A", "B"):
            raise InputError(f'the subsamples are "A" and "B", not {name!r}')
        return self.table("halos", redshift, f"Subsamples/{name}")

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
        for name in samples:
            self.subsample(redshift, name)  # which says what there is
        return members_of(self, redshift, rows, names, samples, cleaned)

    def links(self, redshift: float, kind: str = "halos") -> Table:
        """The tree links that end at an epoch."""
        return self.table(kind, redshift, "Links")

    def power_spectrum(self, redshift: float) -> Table:
        """The matter power spectrum of an epoch."""
        return self.table("statistics", redshift, "Power")

    def density_slice(self, redshift: float) -> Table:
        """`counts`: a picture of the particles with z under the attribute `SliceThickness`."""
        return self.table("statistics", redshift, "Slice")

    def galaxies(self, redshift: float, model: str) -> Table:
        """The galaxies of a model, such as "hod" or "elg", in the box at an epoch."""
        if model not in (models := registry.galaxy_models()):
            names = ", ".join(f'"{name}"' for name in models)
            raise InputError(f"the galaxy models are {names}, not {model!r}")
        return self.table(f"galaxies/{model}", redshift, "Galaxies")

    def lightcone(self, what: str = "particles", cone: int = 0) -> Table:
        """What crossed a cone, far shells first: "particles", "halos" or a galaxy model."""
        folder = f"galaxies/{what}" if what in registry.galaxy_models() else what
        files = shell_files(self, folder, cone) if what != "maps" else []
        if not files:
            found = {
                path.parent.relative_to(self.directory)
                for path in self.directory.glob("lightcone/**/[!.]*.hdf5")
            }
            there = ", ".join(sorted(map(str, found))) or "none; a run needs a [[lightcone]] table"
            raise InputError(
                f"there is nothing in {self.directory}/lightcone/{cone}/{folder}; the light "
                f"cones' folders are: {there}"
            )
        shells = [FileTable(path, _CONE_GROUPS.get(what, "Galaxies")) for path in files]
        attributes = {
            name: value for name, value in shells[0].attributes.items() if name in _CONE_ATTRIBUTES
        }
        return JoinedTable(shells, attributes | {"CHI_MIN": shells[-1].attributes["CHI_MIN"]})

    def lightcone_maps(self, cone: int = 0) -> list[Path]:
        """The FITS files of a cone's shells, farthest first, for `healpy.read_map`."""
        return shell_files(self, "maps", cone)

    def lensing(
        self,
        source_redshift: lensing.Sources,
        cone: int = 0,
        *,
        column: str | int | None = None,
        units: str | None = None,
    ) -> Table:
        """HEALPix maps in RING order of `kappa`, `gamma1` and `gamma2`; NaN outside the cone.

        In place of a redshift it takes a distribution: a pair of z and dN/dz, or a table's path.
        `column` and `units` are then what `--nz-column` and `--nz-units` are to a survey.
        """
        return lensing.lensing_maps(self, source_redshift, cone, column, units)

    def lensing_of(self, what: str, cone: int = 0) -> Table:
        """The same three at each row of `lightcone(what)`, for a source at its own redshift."""
        return lensing.lensing_of(self, what, cone)

    def clumps(self, redshift: float) -> Table:
        """The halos and subhalos that the watershed found at an epoch."""
        return self.table("clumps", redshift, "Clumps")

    def orphans(self, redshift: float) -> Table:
        """The particles that stand for clumps which have merged."""
        return self.table("clumps", redshift, "Orphans")

    def subhalos(self, redshift: float) -> Table:
        """The halos, subhalos and orphans that were followed by their history to an epoch."""
        return self.table("subhalos", redshift, "Subhalos")

    def trees(self, kind: str = "halos") -> MergerTrees:
        """The halos, clumps or subhalos of all epochs with their Sussing pointers, depth-first."""
        path = self.directory / "trees" / f"{kind}.hdf5"
        if not path.is_file():
            there = ", ".join(file.stem for file in path.parent.glob("[!.]*.hdf5")) or "none"
            raise InputError(
                f"there is no {path}: those trees were off, or the run has not ended; "
                f"the trees there are: {there}"
            )
        return checked_trees(self, MergerTrees.open(path), path)

    def tree_of(self, redshift: float, row: int, kind: str = "halos") -> MergerTrees:
        """The tree of one row of a catalogue, which is the tree's row 0."""
        trees, path = self.trees(kind), self.directory / "trees" / f"{kind}.hdf5"
        epochs = {epoch_name(z): number for number, z in enumerate(trees.redshifts)}
        nodes, epoch = FileTable(path, "MergerTree"), epochs.get(epoch_name(redshift))
        if epoch is None:
            raise InputError(
                f"the trees have no row {row} at z = {redshift:g}; their epochs are "
                f"{trees.redshifts.tolist()}"
            )
        if (node := one_tree.find_node(path, nodes, epoch, row)) is None:
            cause = "it is beyond the catalogue, or was pruned"
            if kind == "subhalos" and 0 <= row < (subhalos := self.subhalos(redshift)).row_count:
                is_orphan = subhalos.read("N", slice(row, row + 1))[0] == 0
                cause = "it is an orphan; look for its `branch` earlier" if is_orphan else cause
            raise InputError(f"the trees have no row {row} at z = {redshift:g}: {cause}")
        return one_tree.extract(trees, nodes, node)

    def table(self, folder: str, redshift: float, group: str) -> Table:
        """Any group of an epoch's file in a folder, such as "halos" and "Links"."""
        path = self._path(folder, redshift)
        if not path.is_file():
            epochs = self.redshifts_of(folder)
            advice = (
                f"the epochs are {epochs}"
                if epochs
                else f"a run needs {registry.switch_for(folder)}"
            )
            raise InputError(f"no catalogue of {folder} at z = {redshift:g}; {advice}")
        # Reading a catalogue's units takes longer than reading a column.
        version, table = self._tables.get((path, group), (None, None))
        if table is None or version != version_of(path):
            version = version_of(path)
            with opened(path) as file:
                refuse_stranger(path, tables_of(text_of(file.attrs["Parameters"])), self._stated)
                own = file.get("Header", file).attrs["Redshift"]  # a snapshot's is GADGET's
                if epoch_name(float(own)) != path.stem:
                    raise InputError(f"{path} is of z = {own:g}; was it renamed?")
                if group not in file:
                    need = registry.switch_for(folder, group.split("/")[0])
                    raise InputError(
                        f"{path} has no {group}; it has {', '.join(file)}. A run needs {need}"
                    )
            table = FileTable(path, group)
            self._tables[path, group] = version, table
        return table

    def _path(self, folder: str, redshift: float) -> Path:
        name = f"{folder}/{epoch_name(redshift)}.hdf5"
        path, interim = self.directory / name, self.directory / INTERIMS / name
        return interim if not path.exists() and interim.exists() else path


def unbroken_epochs(run: Run, folder: str) -> list[float]:
    """The epochs that a folder has, which must be all up to the last that the run has reached."""
    written, epochs = run.redshifts_of(folder), run.parameters["output"]["redshifts"]
    has_ended = (run.directory / "summary.json").is_file()
    for redshift in epochs if written else ():
        if redshift not in written and (has_ended or redshift > written[-1]):
            raise InputError(
                f"the run lacks {run._path(folder, redshift)}; restore it from a copy, or repeat "
                "the run from its params.toml"
            )
    return written


def interims_before(run: Run, epochs: Sequence[float] | None) -> list[float]:
    """The interims between each of these epochs and the one before it; with none, all of them."""
    every, names = run.parameters["output"]["redshifts"], set(map(epoch_name, epochs or ()))
    return [
        interim
        for interim in run.interim_redshifts
        if not epochs or epoch_name(max((z for z in every if z < interim), default=-1)) in names
    ]


def checked_trees(run: Run, trees: MergerTrees, path: Path) -> MergerTrees:
    """The same, if they are the run's; with a warning if it has been extended since."""
    refuse_stranger(path, tables_of(text_of(trees.attributes.get("Parameters"))), run._stated)
    if len(trees.snapshots) < len(run._stated["output"]["redshifts"]):
        warnings.warn(
            f"{path} ends at z = {trees.redshifts[-1]:g}, and the run has been extended since; "
            "--resume writes it again when the run ends",
            InputWarning,
            stacklevel=3,
        )
    return trees


def _read_resolved(path: Path) -> dict[str, Any]:
    text = read_text(path)
    parameters_version(path, text)
    advice = "the attribute Parameters of any of the run's HDF5 files has its whole text"
    try:
        tables = parse_toml(text, path)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None
    for section, keys in _ALWAYS_WRITTEN.items():
        table = tables.get(section)
        for key, kind in keys.items():
            if not isinstance(table, dict) or not isinstance(table.get(key), kind):
                raise InputError(
                    f"{path} is cut short, or no run wrote it: it has no {section}.{key}; {advice}"
                )
    known = {field.name for field in dataclasses.fields(Cosmology)}
    numbers = [*tables["output"]["redshifts"], *tables["output"]["snapshots"]]
    if not tables["cosmology"].keys() <= known or not all(
        isinstance(z, int | float) for z in numbers
    ):
        raise InputError(f"{path} is damaged; {advice}")
    return tables


def _cleaned_column(sources: dict[str, tuple[Table, str]], rows: Array, name: str) -> Array:
    return rows.copy() if name == "row" else sources[name][0].read(sources[name][1], rows)


def open(directory: str | os.PathLike[str]) -> Run:
    """The output of a run, to be read."""
    return Run(directory)
