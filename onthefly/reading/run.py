"""Read a run's output. Nothing here starts MPI."""

import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nbody.errors import InputError, InputWarning
from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import described
from onthefly import registry
from onthefly.io.catalogs import members_of
from onthefly.io.format import epoch_name, text_of
from onthefly.io.provenance import refuse_stranger, tables_of
from onthefly.reading import lensing, one_tree
from onthefly.reading.cones import cone_table, shell_files
from onthefly.reading.files import RunFiles
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.table import FileTable, Table

_LISTS = ("Progenitors", "rowsA_merge", "rowsB_merge")  # columns that have no row for each halo


class Run(RunFiles):
    """The output directory of a run, finished or not. Redshifts count to three decimals."""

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
        return cone_table(self, what, cone)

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
        trees = self.trees(kind)
        path = self.directory / "trees" / f"{kind}.hdf5"
        epochs = {epoch_name(z): number for number, z in enumerate(trees.redshifts)}
        nodes = FileTable(path, "MergerTree")
        epoch = epochs.get(epoch_name(redshift))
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


def _cleaned_column(sources: dict[str, tuple[Table, str]], rows: Array, name: str) -> Array:
    return rows.copy() if name == "row" else sources[name][0].read(sources[name][1], rows)


def open(directory: str | os.PathLike[str]) -> Run:
    """The output of a run, to be read."""
    return Run(directory)
