"""`onthefly sources`: a weak-lensing catalogue that traces a cone's matter, a shell at a time."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import healpy
import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, join_rows, offsets_of, take_rows
from nbody.kernels.random import normal, uniform
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from onthefly import __version__
from onthefly.config.values import validated
from onthefly.io.output import json_for_fits
from onthefly.io.provenance import without_absolute_paths
from onthefly.io.redshift_table import Options, read_tomographic_bins, source_planes
from onthefly.parameters.reader import as_plain, refuse_disagreement
from onthefly.products.lensing.born import within_depth
from onthefly.products.lightcone.maps import Cards
from onthefly.reading.lensing import lenses_of
from onthefly.reading.run import Run
from onthefly.survey.choices import SourceOptions
from onthefly.survey.fits_tables import claim, write_table
from onthefly.survey.masks import read_mask
from onthefly.survey.shapes import alignments, intrinsic_shapes, sheared

_FILE = "sources.fits"
_BIASED_FROM = 25.0  # Mpc/h: the least width of the cells in which a bias above 1 acts
_FINEST = 2**29
_SQUARE_ARCMINUTE = np.radians(1 / 60) ** 2
_BYTES_PER_SOURCE = 300


def make_sources(
    directory: str | os.PathLike[str],
    to: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **choices: Any,
) -> list[str]:
    """Make a catalogue of lensed source galaxies from a light cone's maps, on any number of ranks.

    Parameters
    ----------
    directory : str or path
        A run's output directory.
    to : str or path
        The directory for sources.fits.
    overwrite : bool, default False
        Replace that file.
    **choices
        The flags of `onthefly sources`, with underscores. It needs `nz`, one table or several, and
        `density`, per square arcminute. Among the others are `mask`, `cut_tail`, `bias`,
        `shape_noise`, `photo_z_error` and `ia_amplitude`.

    Returns
    -------
    list of str
        Notes on what was left out, and lastly a summary.
    """
    ranks = world()
    target = Path(to).expanduser()
    with ending_all_ranks_on_error(ranks), ExitStack() as held:
        refuse_disagreement(ranks, directory=directory, to=to, **choices)
        with ranks.agreeing_on_input():
            known = [*SourceOptions.model_fields]
            options = validated(SourceOptions, as_plain(choices), "sources", lambda: known)
            sources = _Sources(ranks, Run(directory), options)
        ranks.on_root(lambda: claim(target, [_FILE], overwrite, held))
        columns = sources.columns()
        write_table(ranks, target / _FILE, columns, {"RA": "deg", "DEC": "deg"}, sources.cards())
        ranks.write_queue.drain()
        count = int(ranks.sum(len(columns["Z"])))
    return [*sources.notes, f"{count} sources on {sources.area:.5g} square degrees"]


class _Sources:
    """Each draw hashes the seed with a source's shell, bin and number in those."""

    def __init__(self, ranks: Communicator, run: Run, choices: SourceOptions) -> None:
        self.notes: list[str] = []
        self._ranks = ranks
        self._run = run
        self._choices = choices
        self._lenses = lenses_of(run, choices.cone, ranks.cores)
        self._bins = self._read_bins()
        mask = None
        if choices.mask is not None:
            mask = read_mask(choices.mask.expanduser(), choices.mask_ordering, choices.mask_column)
        self._mask = self._lenses.shells.where_known(mask)
        self.area = float(self._mask.mean(dtype=np.float64)) * 4 * np.pi / np.radians(1) ** 2
        if mask is not None and (lost := 1 - self._mask.mean() / mask.mean()) > 0.01:
            self.notes.append(f"{lost:.0%} of the mask lies outside the light cone's field")
        nside = self._lenses.nside
        self._pixels = np.flatnonzero(self._mask.reshape(12 * nside**2, -1).any(axis=1))  # NESTED
        self._in_rings = healpy.nest2ring(nside, self._pixels) - self._lenses.shells.rings.start
        self._edges = self._lenses.redshifts_at(self._lenses.shells.edges)
        # By bin and shell, the mean number in a pixel.
        self._means = np.diff([np.interp(self._edges, *each) for each in self._bins])
        self._means *= healpy.nside2pixarea(nside) / _SQUARE_ARCMINUTE
        self._refuse_too_many()

    def cards(self) -> Cards:
        """For the file's header. Files go by their names alone, since catalogues are passed on."""
        choices = self._choices.model_dump()
        choices["nz"] = [path.name for path in self._choices.nz]
        choices["mask"] = self._choices.mask and self._choices.mask.name
        return {
            "CREATOR": (f"onthefly {__version__}", ""),
            "AREA": (self.area, "[deg2] weighted by completeness"),
            "CHOICES": (json_for_fits(choices), ""),
            "PARAMS": (
                json_for_fits(without_absolute_paths(self._run.parameters, self._run.directory)),
                "",
            ),
        }

    def columns(self) -> Columns:
        """This rank's, which are those of some shells. Collective."""
        choices, ranks = self._choices, self._ranks
        before = offsets_of(np.rint(self._means.sum(axis=0) * len(self._pixels)).astype(np.int64))
        owners = (before[:-1] + before[1:]) * ranks.size // (2 * before[-1] + 1)
        own = np.flatnonzero((owners == ranks.rank) & self._means.any(axis=0)).tolist()
        parts = [self._draw(0, 0, np.zeros(len(self._pixels)))]
        for shell in own:
            densities = self._densities(shell)
            parts += [self._draw(shell, number, densities) for number in range(len(self._bins))]
        found = join_rows(parts)
        del parts
        keys, redshifts = found.pop("key"), found["Z"]
        errors = choices.photo_z_error * normal(choices.seed, "photometric error", keys)
        found["ZPHOT"] = redshifts + (1 + redshifts) * errors
        if choices.photo_z_edges:
            found["BIN"] = np.digitize(found["ZPHOT"], choices.photo_z_edges).astype(np.int16)
            is_kept = (found["BIN"] > 0) & (found["BIN"] < len(choices.photo_z_edges))
            found, keys = take_rows(found, is_kept), keys[is_kept]
        is_aligned = choices.ia_amplitude != 0
        lensing = self._lenses.at(ranks, found["RA"], found["DEC"], found["Z"], tides=is_aligned)
        shapes = intrinsic_shapes(choices.seed, keys, choices.shape_noise)
        if is_aligned:
            tides = lensing.pop("tide1") + 1j * lensing.pop("tide2")
            model = choices.ia_amplitude, choices.ia_slope
            aligned = alignments(self._run.cosmology, found["Z"], tides, *model)
            lensing |= {"ia1": aligned.real.astype("f4"), "ia2": aligned.imag.astype("f4")}
            shapes = sheared(shapes, aligned)
        shapes = sheared(
            shapes, (lensing["gamma1"] + 1j * lensing["gamma2"]) / (1 - lensing["kappa"])
        )
        found |= {"E1": shapes.real.astype("f4"), "E2": shapes.imag.astype("f4")}
        found |= {name.upper(): values for name, values in lensing.items()}
        photometric = found.pop("ZPHOT")
        return found | {"ZPHOT": photometric}

    def _read_bins(self) -> list[tuple[Array, Array]]:
        """For each, ascending redshifts and the sources per square arcminute before them."""
        choices = self._choices
        options = Options("--nz-column", "--nz-units")
        tables = [
            table
            for path in choices.nz
            for table in read_tomographic_bins(
                path.expanduser(), self._run.cosmology, options, choices.nz_column, choices.nz_units
            )
        ]
        if len(choices.density) not in (1, len(tables)):
            raise InputError(
                f"--density has {len(choices.density)} numbers, and --nz has {len(tables)} bins; "
                "give one for each, or their total"
            )
        if choices.photo_z_edges and len(tables) > 1:
            raise InputError(f"--photo-z-edges cuts one n(z) into bins, and --nz has {len(tables)}")
        planes = [source_planes(*table) for table in tables]
        totals = np.array([shares.sum() for _, shares in planes])
        densities = np.array(choices.density) * (
            totals / totals.sum() if len(choices.density) == 1 else 1
        )
        bins = []
        for number, (edges, shares) in enumerate(planes):
            middles, option = (edges[1:] + edges[:-1]) / 2, choices.cut_tail or "--cut-tail"
            try:
                kept, note = within_depth(
                    middles, shares, self._lenses.depth, self._run.cosmology, option
                )
            except InputError as error:
                raise InputError(f"bin {number + 1}: {error}") from None
            self.notes += [f"bin {number + 1}: {note}"] * bool(note)
            bins.append((edges, np.append(0, np.cumsum(kept)) * densities[number] / totals[number]))
        return bins

    def _refuse_too_many(self) -> None:
        ranks = self._ranks
        count = self._means.sum() * len(self._pixels)
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if _BYTES_PER_SOURCE * count * ranks.ranks_on_node / ranks.size > memory:
            raise InputError(
                f"--density makes {count:.2g} sources, which do not fit in memory; it is per "
                "square arcminute. Use more nodes, or a smaller mask"
            )

    def _densities(self, shell: int) -> Array:
        """Of the sources in the field's pixels, over their mean in the universe.

        A pixel has too few particles for 1 + bδ to be positive, so a bias above 1 acts on cells.
        """
        shells, bias = self._lenses.shells, self._choices.bias
        contrast = np.zeros((1, len(shells.rings)), np.float32)
        shells.add(shell, np.ones(1), shells.rings, contrast)
        matter: Array = 1 + contrast[0, self._in_rings].astype(np.float64)
        if bias <= 1:
            return np.asarray(1 + bias * (matter - 1))
        width = healpy.nside2resol(shells.nside) * shells.edges[shell : shell + 2].mean()
        levels = np.clip(np.ceil(np.log2(_BIASED_FROM / width)), 0, np.log2(shells.nside))
        cells = np.unique(self._pixels >> 2 * int(levels), return_inverse=True)[1]
        smooth = (np.bincount(cells, matter) / np.bincount(cells))[cells]
        biased = np.maximum(0, 1 + bias * (smooth - 1)) * matter / np.maximum(smooth, 1e-30)
        # The voids that are cut off at 0 must not raise the mean.
        mean = max(0.0, 1 + bias * (matter.mean() - 1))
        return np.asarray(biased * (mean / max(biased.mean(), 1e-30)))

    def _draw(self, shell: int, number: int, densities: Array) -> Columns:
        """Those of one bin in one shell."""
        seed, nside = self._choices.seed, self._lenses.nside
        sums = np.cumsum(densities)
        count = np.random.default_rng([seed, shell, number]).poisson(
            self._means[number, shell] * sums[-1]
        )
        keys = np.arange(count, dtype=np.uint64) | np.uint64(shell << 48 | number << 40)
        pixels = self._pixels[np.searchsorted(sums, uniform(seed, "source pixel", keys) * sums[-1])]
        finer = (_FINEST // nside) ** 2
        pixels = pixels * finer + (uniform(seed, "source place", keys) * finer).astype(np.int64)
        completeness = self._mask[pixels // (12 * _FINEST**2 // len(self._mask))]
        is_seen = uniform(seed, "source selection", keys) < completeness
        keys = keys[is_seen]
        ra, dec = healpy.pix2ang(_FINEST, pixels[is_seen], nest=True, lonlat=True)
        redshifts, before = self._bins[number]
        low, high = np.interp(self._edges[shell : shell + 2], redshifts, before)
        ranks = low + (high - low) * uniform(seed, "source redshift", keys)
        return {
            "key": keys,
            "RA": ra,
            "DEC": dec,
            "Z": np.interp(ranks, before, redshifts),
            "BIN": np.full(len(keys), number + 1, np.int16),
        }
