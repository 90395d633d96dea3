"""`onthefly survey`: select a cone's galaxies, and make their randoms, a batch at a time."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from nbody.cosmology import SPEED_OF_LIGHT
from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, even_edges, take_rows
from nbody.kernels.random import normal, scramble, uniform
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.parallel.hdf5 import RowSource
from nbody.parallel.partial_files import remove
from onthefly import __version__, registry
from onthefly.config.values import validated
from onthefly.io.format import text_of
from onthefly.io.output import json_for_fits
from onthefly.io.provenance import tables_of
from onthefly.parameters.reader import as_plain, refuse_disagreement
from onthefly.products.lightcone.geometry import SkyRegion
from onthefly.products.lightcone.maps import Cards
from onthefly.products.lightcone.spool import Spool
from onthefly.reading.lensing import lenses_of
from onthefly.reading.run import Run
from onthefly.survey.choices import SurveyOptions
from onthefly.survey.fits_tables import claim, write_table
from onthefly.survey.footprint import Footprint
from onthefly.survey.masks import read_mask
from onthefly.survey.radial import RadialSelection

_FILES = ("randoms.fits", "data.fits", "survey.html")
_UNITS = {"RA": "deg", "DEC": "deg"}
_ROWS_AT_ONCE = 2**18


def make_survey(
    directory: str | os.PathLike[str],
    model: str,
    to: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **choices: Any,
) -> list[str]:
    """Select a survey's galaxies from a light cone, and make its randoms, on any number of ranks.

    Parameters
    ----------
    directory : str or path
        A run's output directory.
    model : {"hod", "sham", "lrg", "elg", "qso"}
        Whose galaxies to take.
    to : str or path
        The directory for data.fits, randoms.fits and survey.html.
    overwrite : bool, default False
        Replace a run that is in the output directory.
    **choices
        The flags of `onthefly survey`, with underscores: `mask`, `nz`, `cone`, `redshift_range`,
        `redshift_error` (km/s), `randoms`, `lensing`, `seed` and others.

    Returns
    -------
    list of str
        Notes on where the mock falls short of the target, and lastly a summary.
    """
    communicator = world()
    target = Path(to).expanduser()
    with ending_all_ranks_on_error(communicator), ExitStack() as held:
        refuse_disagreement(communicator, directory=directory, model=model, to=to, **choices)
        with communicator.agreeing_on_input():
            given = as_plain({"model": model, **choices})
            options = validated(
                SurveyOptions, given, "survey", lambda: [*SurveyOptions.model_fields]
            )
            survey = _Survey(Run(directory), options, communicator.cores)
        communicator.on_root(lambda: claim(target, _FILES, overwrite, held))
        with closing(Spool(target, 2**26)) as spool:
            found = np.zeros(len(survey.radial.counts), np.int64)
            for rows in survey.data(communicator):
                spool.append(rows)
                found += np.histogram(rows["Z"], survey.radial.edges)[0]
            found = communicator.sum(found)
            columns = dict[str, RowSource](spool.columns())
            if survey.lenses is not None:
                places = (columns[name][0 : len(columns[name])] for name in ("RA", "DEC", "TRUEZ"))
                lensing = survey.lenses.at(communicator, *places)
                columns |= {name.upper(): values for name, values in lensing.items()}
            # No stop may leave these data beside other randoms.
            communicator.on_root(lambda: _remove_all(target))
            write_table(communicator, target / "data.fits", columns, _UNITS, survey.cards)
        with closing(Spool(target, 2**26)) as spool:
            for rows in survey.randoms(communicator, found):
                spool.append(rows)
            write_table(
                communicator, target / "randoms.fits", spool.columns(), _UNITS, survey.cards
            )
        communicator.write_queue.drain()
        notes = [*survey.notes, survey.summary(int(found.sum()))]
        communicator.on_root(lambda: _draw(target, survey, found, notes))
    return notes


class _Survey:
    """Each draw hashes the seed with a galaxy's place on the cone, or with a random's number."""

    def __init__(self, run: Run, choices: SurveyOptions, cores: int) -> None:
        if choices.model not in registry.galaxy_models():
            raise InputError(f"the galaxy models are {', '.join(registry.galaxy_models())}")
        self.notes: list[str] = []
        self._run = run
        self._choices = choices
        self._galaxies = run.lightcone(choices.model, choices.cone)
        cone = run.parameters["lightcone"][choices.cone]
        mask = None
        if choices.mask is not None:
            mask = read_mask(
                Path(choices.mask).expanduser(), choices.mask_ordering, choices.mask_column
            )
        self.footprint = Footprint(mask, SkyRegion.of(cone))
        lost = 1 - self.footprint.solid_angle / self.footprint.mask_angle
        if mask is not None and lost > 0.01:
            self.notes.append(f"{lost:.0%} of the mask lies outside the light cone's field")
        self.lenses = lenses_of(run, choices.cone, cores) if choices.lensing else None
        if self.lenses is not None and SkyRegion.of(cone).fraction < 1:
            whole = self.footprint.solid_angle
            self.footprint = Footprint(self.lenses.shells.where_known(mask), SkyRegion.of(cone))
            if (rim := 1 - self.footprint.solid_angle / whole) > 0.001:
                self.notes.append(f"{rim:.1%} of the field is left out: its rim has no lensing")
        depths = self._galaxies.attributes["CHI_MIN"], self._galaxies.attributes["CHI_MAX"]
        self.radial = RadialSelection(run, choices, depths, self.notes)
        volume = self.footprint.solid_angle * self.radial.volumes[self.radial.counts > 0].sum()
        self._boxes = float(volume / run.box.size**3)

    @property
    def cards(self) -> Cards:
        """For both files' headers."""
        # Files by their names alone, since surveys are passed on.
        choices = self._choices.model_dump() | {
            name: Path(path).name
            for name in ("mask", "nz")
            if (path := getattr(self._choices, name))
        }
        return {
            "CREATOR": (f"onthefly {__version__}", ""),
            "AREA": (
                self.footprint.solid_angle / np.radians(1) ** 2,
                "[deg2] weighted by completeness",
            ),
            "ZMIN": (self.radial.edges[0], "of the observed redshifts"),
            "ZMAX": (self.radial.edges[-1], "of the observed redshifts"),
            "P0": (self._choices.power, "[(Mpc/h)^3] of the FKP weights"),
            "BOXES": (self._boxes, "the volume over the box's"),
            "CHOICES": (json_for_fits(choices), ""),
            "PARAMS": (
                json_for_fits(tables_of(text_of(self._galaxies.attributes["Parameters"]))),
                "",
            ),
        }

    def summary(self, count: int) -> str:
        """How large it is, and how often the box repeats in it."""
        depth = np.ptp(self.radial.distances(self.radial.edges)) / self._run.box.size
        return (
            f"{count} galaxies on {self.cards['AREA'][0]:.5g} square degrees. The survey has "
            f"{self._boxes:.3g} times the box's volume, and is {depth:.3g} boxes deep"
            + "; the same structures repeat in it"
            * bool(max(self._boxes, depth) > 1)
        )

    def data(self, communicator: Communicator) -> Iterator[Columns]:
        """This rank's galaxies, in the cone's order."""
        seed = self._choices.seed
        width = self._choices.redshift_error / SPEED_OF_LIGHT
        for rows in _batches(communicator, self._galaxies.row_count):
            read = self._galaxies.reader(rows)
            keys = np.zeros(rows.stop - rows.start, np.uint64)
            for coordinate in read("position").astype(np.float32).view(np.uint32).T:
                keys = scramble(keys ^ coordinate)
            errors = (
                normal(seed, "redshift error", keys)
                if self._choices.error_shape == "gaussian"
                else np.tan(np.pi * (uniform(seed, "redshift error", keys) - 0.5))
            )
            redshifts = (observed := read("observed_redshift")) + (1 + observed) * width * errors
            found = self._columns(read("ra"), read("dec"), redshifts) | {
                "TRUEZ": read("redshift"),
                "IS_CENTRAL": read("is_central").astype(np.int16),
                "CONE_ROW": np.arange(rows.start, rows.stop),
            }
            needed = uniform(seed, "survey selection", keys) * self.radial.mock(redshifts)
            yield take_rows(found, needed < found["NX"])

    def randoms(self, communicator: Communicator, found: Array) -> Iterator[Columns]:
        """This rank's. `found` is the data's count in each radial bin."""
        choices = self._choices
        radial = self.radial
        total = choices.randoms * radial.counts.sum() * self.footprint.tried_angle
        counts = found if choices.random_redshifts == "data" and found.any() else radial.counts
        sums = np.append(0, np.cumsum(counts)) / counts.sum()
        for rows in _batches(communicator, round(total)):
            keys, ra, dec = self.footprint.draw(
                choices.seed, np.arange(rows.start, rows.stop, dtype=np.uint64)
            )
            redshifts = np.interp(
                uniform(choices.seed, "random redshift", keys), sums, radial.edges
            )
            columns = self._columns(ra, dec, redshifts)
            yield take_rows(columns, columns["NX"] > 0)

    def _columns(self, ra: Array, dec: Array, redshifts: Array) -> Columns:
        completeness = self.footprint.completeness(ra, dec)
        density = self.radial.density(redshifts) * completeness
        return {
            "RA": ra,
            "DEC": dec,
            "Z": redshifts,
            "NX": density,
            "WEIGHT": np.ones(len(ra)),
            "WEIGHT_FKP": 1 / (1 + density * self._choices.power),
            "COMPLETENESS": completeness,
        }


def _batches(communicator: Communicator, count: int) -> list[slice]:
    """This rank's share of so many rows, in one batch or more."""
    first, stop = even_edges(count, communicator.size)[communicator.rank :][:2].tolist()
    starts = range(first, max(stop, first + 1), _ROWS_AT_ONCE)
    return [slice(start, min(stop, start + _ROWS_AT_ONCE)) for start in starts]


def _remove_all(target: Path) -> None:
    for name in _FILES:
        remove(target / name)


def _draw(target: Path, survey: _Survey, found: Array, notes: list[str]) -> None:
    from onthefly.survey.page import write_page  # matplotlib is slow to import

    write_page(target, survey.radial, found / survey.footprint.solid_angle, notes)
