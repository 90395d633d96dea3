"""The AbacusSummit layout of halos, subsamples, cleaning and associations."""

import bisect
import functools
import glob
import math
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from nbody.cosmology import HUBBLE_CONSTANT
from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, even_edges
from nbody.parallel.communicator import Communicator
from onthefly import __version__
from onthefly.exports import packing
from onthefly.exports.abacus_cones import write_halo_cones
from onthefly.exports.packing import pieces_of, write_asdf
from onthefly.exports.staged import Exported
from onthefly.io.directory import write_text
from onthefly.io.format import epoch_name
from onthefly.io.provenance import first_difference, without_absolute_paths
from onthefly.parameters.reader import read_tables
from onthefly.products.halos.hooks import superslab_count
from onthefly.products.halos.schema import COMPASO_COLUMNS
from onthefly.products.subsamples.schema import RANGE_COLUMNS
from onthefly.reading.files import interims_before, unbroken_epochs
from onthefly.reading.run import Run
from onthefly.reading.table import Table

_NONE = -999
_RECORD = "onthefly.toml"


def write_abacus(
    ranks: Communicator, run: Run, directory: Path, name: str, redshifts: Sequence[float] | None
) -> Exported:
    """Write the simulation `name`. The ranks share out its superslabs and cones. Collective."""
    with ranks.agreeing_on_input():
        if name in ("cleaning", "merger", "halo_light_cones", "..", "") or Path(name).name != name:
            raise InputError(f"a simulation cannot be called {name!r}; give another --name")
        every = run.parameters["output"]["redshifts"]
        wanted = redshifts or unbroken_epochs(run, "halos") or every[:1]
        by_name = {epoch_name(redshift): redshift for redshift in wanted}
        epochs = [_Epoch(run, redshift, name) for redshift in by_name.values()]
        interims = [_Epoch(run, z, name) for z in interims_before(run, redshifts)]
    bits = functools.reduce(operator.or_, ranks.gather_all(epochs[0].id_bits(ranks)))
    spreads = bool(bits & ~packing.GRID_BITS)
    with ranks.agreeing_on_input():
        if spreads and bits >> np.uint64(45):
            raise InputError("the particle IDs pass 2^45, so Abacus's files cannot hold them")
        tasks = [(e, slab) for slab in [*range(superslab_count(run.box)), None] for e in epochs]
        tasks += [(interim, None) for interim in interims]
        for epoch, superslab in tasks[ranks.rank :: ranks.size]:
            if superslab is None:
                write_halo_cones(run, epoch.redshift, directory, epoch.header, spreads)
            else:
                epoch.write(directory, spreads, superslab)
        if ranks.rank == 0:
            stated = without_absolute_paths(run.parameters, run.directory)
            write_text(directory / name / _RECORD, tomli_w.dumps(stated))
    lacking = {
        "the run has no cleaning: load it with cleaned=False": epochs[0].cleaning is None,
        "the run has no subsamples": not epochs[0].samples,
        "the particle IDs are spread over Abacus's three fields, 15 bits to each": spreads,
    }

    def if_of_another_run(record: Path) -> list[str]:
        return _patterns(name, "*") * bool(first_difference(read_tables(record), run.parameters))

    notes = [note for note, applies in lacking.items() if applies]
    written = [*by_name, *(epoch_name(interim.redshift) for interim in interims)]
    together = [pattern for epoch in written for pattern in _patterns(name, epoch)]
    return Exported(notes, together, _RECORD, if_of_another_run)


def _patterns(name: str, epoch: str) -> list[str]:
    name = glob.escape(name)
    return [
        f"{name}/halos/{epoch}/*/*.asdf",
        f"cleaning/{name}/{epoch}/*/*.asdf",
        f"merger/{name}/associations_{epoch}.*.asdf",
        f"halo_light_cones/{name}/{epoch}/*.asdf",
        f"halo_light_cones/{name}_cone[0-9]*/{epoch}/*.asdf",
    ]


class _Epoch:
    """One epoch's files, one set for each superslab."""

    def __init__(self, run: Run, redshift: float, name: str) -> None:
        self._run = run
        self._name = name
        self._halos = run.halos(redshift)
        self.redshift = float(self._halos.attributes["Redshift"])
        self.samples = {s: run.subsample(redshift, s) for s in "AB" if f"npstart{s}" in self._halos}
        self.cleaning = run.cleaning(redshift) if run.has("halos", redshift, "Cleaning") else None
        has_links = run.has("halos", redshift, "Associations")
        self._associations = run.associations(redshift) if has_links else None
        self.header = _header(run, self._halos.attributes, name)

    def id_bits(self, ranks: Communicator) -> np.uint64:
        """The bits that any ID in this rank's share has. Every epoch has the same IDs."""
        bits = np.uint64(0)
        for sample in self.samples.values():
            for rows in list(pieces_of(0, sample.row_count))[ranks.rank :: ranks.size]:
                bits |= np.bitwise_or.reduce(sample.read("pid", rows))
        return bits

    def write(self, directory: Path, spreads: bool, number: int) -> None:
        """Write those of one superslab."""
        self._spreads = spreads
        epoch = epoch_name(self.redshift)
        folder = directory / self._name / "halos" / epoch
        rows = slice(self._first_row_of(number), self._first_row_of(number + 1))

        def save(parent: Path, kind: str, pieces: Iterator[Columns]) -> None:
            write_asdf(parent / kind / f"{kind}_{number:03d}.asdf", self.header, pieces)

        save(folder, "halo_info", self._halo_info(rows))
        for letter, sample in self.samples.items():
            members = self._offset(self._halos, letter, self._halos.row_count)
            edges = even_edges(sample.row_count - members, superslab_count(self._run.box))
            field = (members + edges[number : number + 2]).tolist()
            own = [self._offset(self._halos, letter, row) for row in (rows.start, rows.stop)]
            for kind, ends in (("halo", own), ("field", field)):
                for part, column in (("rv", "rvint"), ("pid", "packedpid")):
                    pieces = ({column: self._packed(sample, p, column)} for p in pieces_of(*ends))
                    save(folder, f"{kind}_{part}_{letter}", pieces)
        if self.cleaning is not None:
            cleaned = directory / "cleaning" / self._name / epoch
            save(cleaned, "cleaned_halo_info", self._cleaned_info(self.cleaning, rows))
            save(cleaned, "cleaned_rvpid", self._received(self.cleaning, rows))
        if self._associations is not None:
            counts = (
                self._associations.read("NumProgenitors", p) for p in pieces_of(0, rows.start)
            )
            listed = sum(int(part.sum()) for part in counts)
            path = directory / "merger" / self._name / f"associations_{epoch}.{number}.asdf"
            write_asdf(path, self.header, self._links(self._associations, rows, listed))

    def _first_row_of(self, superslab: int) -> int:
        def superslab_of(row: int) -> int:
            return int(self._halos.read("HaloIndex", slice(row, row + 1))[0]) % 10**12 // 10**9

        return bisect.bisect_left(range(self._halos.row_count), superslab, key=superslab_of)

    def _offset(self, table: Table, ending: str, row: int) -> int:
        """Where the particles of the halos before this row end."""
        before = slice(max(0, row - 1), row)
        return sum(int(table.read(f"np{kind}{ending}", before).sum()) for kind in ("start", "out"))

    def _packed(self, sample: Table, rows: Array | slice, column: str) -> Array:
        if column == "rvint":
            return packing.rvint(
                sample.read("pos", rows), sample.read("vel", rows), self._run.box.size
            )
        ids = (
            packing.spread_ids(sample.read("pid", rows))
            if self._spreads
            else sample.read("pid", rows)
        )
        return packing.packed_ids(ids, sample.read("tagged", rows), sample.read("density", rows))

    def _halo_info(self, whole: slice) -> Iterator[Columns]:
        size = self._run.box.size
        speed = self.header["VelZSpace_to_kms"]
        for rows in pieces_of(whole.start, whole.stop):
            read = self._halos.reader(rows)
            columns = {name: read(name) for name in ("id", "N", "L0_N", "L2_N")}
            for letter in "AB":
                for name, kind in (
                    ("npstart", np.uint64),
                    ("npout", np.uint32),
                    ("ntagged", np.uint32),
                ):
                    is_there = letter in self.samples
                    columns[name + letter] = (
                        read(name + letter) if is_there else np.zeros(len(columns["N"]), kind)
                    )
                if letter in self.samples:
                    columns[f"npstart{letter}"] -= np.uint64(
                        self._offset(self._halos, letter, whole.start)
                    )
            for centre, prefix in (("com", "SO"), ("L2com", "SO_L2max")):
                columns |= packing.about_centre(read, centre, size, speed) | packing.sphere(
                    read, prefix, size
                )
            # Those that Abacus lacks go unpacked. asdf reads them; abacusutils passes them over.
            more = (name for name in self._halos if name not in COMPASO_COLUMNS | RANGE_COLUMNS)
            yield columns | {name: read(name) for name in more}

    def _cleaned_info(self, cleaning: Table, whole: slice) -> Iterator[Columns]:
        assert self._associations is not None
        for rows in pieces_of(whole.start, whole.stop):
            read = cleaning.reader(rows)
            columns = {
                name: read(name)
                for name in ("is_merged_to", "N_merge", "N_total", "v_L2com_mainprog")
            }
            columns["haloindex"] = self._halos.read("HaloIndex", rows).astype(np.uint64)
            is_traced = (self._associations.read("IsAssociated", rows) > 0) & (
                columns["is_merged_to"] < 0
            )
            columns["haloindex_mainprog"] = _with_abacus_nulls(
                read("haloindex_mainprog"), is_traced
            )
            for name in ("N_mainprog", "vcirc_max_L2com_mainprog", "sigmav3d_L2com_mainprog"):
                history = read(name)  # the reader cannot take one with no epoch
                columns[name] = (
                    history if history.shape[1] else np.zeros((len(history), 1), history.dtype)
                )
            for letter in "AB":
                counts = np.zeros(len(is_traced), np.uint32)
                starts = 0
                if letter in self.samples:
                    counts, starts = read(f"npout{letter}_merge"), read(f"npstart{letter}_merge")  # type: ignore[assignment]
                    starts = starts - self._offset(cleaning, f"{letter}_merge", whole.start)
                columns[f"npout{letter}_merge"] = counts
                columns[f"npstart{letter}_merge"] = np.where(counts > 0, starts, _NONE)
            yield columns

    def _received(self, cleaning: Table, whole: slice) -> Iterator[Columns]:
        for letter, sample in self.samples.items():
            ends = (
                self._offset(cleaning, f"{letter}_merge", row) for row in (whole.start, whole.stop)
            )
            for part in pieces_of(*ends):
                rows = cleaning.read(f"rows{letter}_merge", part)
                yield {
                    f"{column}_{letter}": self._packed(sample, rows, column)
                    for column in ("rvint", "packedpid")
                }

    def _links(self, associations: Table, whole: slice, listed: int) -> Iterator[Columns]:
        box = self._run.box
        for rows in pieces_of(whole.start, whole.stop):
            read = associations.reader(rows)
            halo = self._halos.reader(rows)
            names = (
                "IsAssociated",
                "IsPotentialSplit",
                "MainProgenitorFrac",
                "MainProgenitorPrecFrac",
            )
            columns = {name: read(name) for name in names}
            counts = read("NumProgenitors")
            for name in ("MainProgenitor", "MainProgenitorPrec"):
                columns[name] = _with_abacus_nulls(read(name), columns["IsAssociated"] > 0)
            # Abacus stores an empty list as a single 0.
            columns["NumProgenitors"] = np.maximum(counts, 1)
            columns["Progenitors"] = np.zeros(columns["NumProgenitors"].sum(), np.int64)
            own = slice(listed, listed + int(counts.sum()))
            listed = listed + int(counts.sum())
            columns["Progenitors"][np.repeat(counts > 0, columns["NumProgenitors"])] = (
                associations.read("Progenitors", own)
            )
            yield columns | {
                "HaloIndex": halo("HaloIndex"),
                "HaloMass": (halo("N") * box.particle_mass).astype(np.float32),
                "HaloVmax": halo("vcirc_max_L2com"),
                "Position": (packing.centred(halo("x_L2com"), box.size) * box.size).astype(
                    np.float32
                ),
            }


def _with_abacus_nulls(keys: Array, is_traced: Array) -> Array:
    return np.where(keys >= 0, keys, _NONE * is_traced)


def _header(run: Run, attributes: dict[str, Any], name: str) -> dict[str, Any]:
    box = run.box
    cosmology = run.cosmology
    a = float(attributes["ScaleFactor"])
    rate = float(cosmology.expansion_rate(a=a))
    subsamples = run.parameters["subsamples"]
    earlier = [float(z) for z in attributes.get("TimeSliceRedshiftsPrev", ())] or [1 / a - 1]
    copied = ("Redshift", "ScaleFactor", "L0DensityThreshold", "SODensityL1", "SODensityL2")
    return {
        **{key: float(attributes[key]) for key in copied},
        "SimName": name,
        "SimSet": "onthefly",
        "CodeVersion": f"onthefly {__version__}",
        "FullStepNumber": int(attributes["Step"]),
        "BoxSize": box.size,
        "BoxSizeHMpc": box.size,
        "BoxSizeMpc": box.size / cosmology.h,
        "hMpc": 1,
        "NP": box.particle_count,
        "ppd": float(math.ceil(box.particles_per_side)),
        "ParticleMassHMsun": box.particle_mass,
        "ParticleMassMsun": box.particle_mass / cosmology.h,
        "ParticleSubsampleA": subsamples["fraction_a"],
        "ParticleSubsampleB": subsamples["fraction_b"],
        "MinL1HaloNP": run.parameters["halos"]["min_particles"],
        "VelZSpace_to_kms": HUBBLE_CONSTANT * box.size * a * rate,
        "H0": 100 * cosmology.h,
        "HubbleNow": rate,
        "Omega_M": cosmology.omega_m,
        "Omega_DE": 1 - cosmology.omega_m,
        "Omega_K": 0.0,
        "Omega_Smooth": cosmology.omega_smooth,
        "OmegaNow_m": float(cosmology.matter_fraction(a=a)),
        "w0": cosmology.w0,
        "wa": cosmology.wa,
        "TimeSliceRedshiftsPrev": earlier,
        "NumTimeSliceRedshiftsPrev": len(earlier),
    }
