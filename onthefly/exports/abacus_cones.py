"""AbacusSummit's halo light cones. Each of our cones is a simulation with one observer."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nbody.kernels.arrays import Array, Columns, offsets_of, rows_of_runs, take_rows
from onthefly.exports import packing
from onthefly.exports.packing import pieces_of, write_asdf
from onthefly.io.format import epoch_name
from onthefly.reading.cones import shell_files
from onthefly.reading.run import Run
from onthefly.reading.table import FileTable

_CROSSING_COLUMNS = (
    "halo_row",
    "halo_mass",
    "position",
    "velocity",
    "redshift",
    "catalog_redshift",
)


def write_halo_cones(
    run: Run, redshift: float, directory: Path, header: dict[str, Any], spreads: bool
) -> None:
    """Write, for each cone, the crossings of this epoch's halos."""
    for number, cone in enumerate(run.parameters.get("lightcone", ())):
        # Halos that end before the next epoch cross in that one's shell.
        known = *run.parameters["output"]["redshifts"], *run.interim_redshifts
        later = sorted(z for z in known if z < redshift)[-1:]
        names = [epoch_name(z) for z in (redshift, *later)]
        paths = [path for path in shell_files(run, "halos", number) if path.stem in names]
        own = header | {"LightConeOrigins": list(cone["observer"])}
        writer = _Cone(run, redshift, [FileTable(path, "Halos") for path in paths], own)
        if not writer.is_empty():  # AbacusHOD fails on such an epoch
            name = header["SimName"] + f"_cone{number}" * (number > 0)
            folder = directory / "halo_light_cones" / name / epoch_name(redshift)
            write_asdf(folder / "lc_halo_info.asdf", own, writer.halos())
            write_asdf(folder / "lc_pid_rv.asdf", own, writer.particles(spreads))


class _Cone:
    def __init__(
        self, run: Run, redshift: float, shells: list[FileTable], header: dict[str, Any]
    ) -> None:
        self._run = run
        self._redshift = redshift
        self._shells = shells
        self._header = header
        self._halos = run.halos(redshift)
        self._cleaning = run.cleaning(redshift) if run.has("halos", redshift, "Cleaning") else None

    def is_empty(self) -> bool:
        return not any(len(found["halo_row"]) for found in self._crossings())

    def halos(self) -> Iterator[Columns]:
        box = self._run.box
        written = 0
        for found in self._crossings():
            rows = found["halo_row"]
            counts = self._members(found["halo_row"])[0]
            read = self._halos.reader(rows)
            none = np.zeros((len(rows), 3), np.float32)
            columns = packing.about_centre(
                read, "L2com", box.size, self._header["VelZSpace_to_kms"]
            )
            yield columns | packing.sphere(read, "SO_L2max", box.size) | {
                "L2_N": read("L2_N"),
                "haloindex": read("HaloIndex").astype(np.uint64),
                "N": read("N") if self._cleaning is None else self._cleaning.read("N_total", rows),
                "N_interp": np.rint(found["halo_mass"] / box.particle_mass).astype(np.uint32),
                "npstartA": (written + offsets_of(counts)[:-1]).astype(np.uint64),
                "npoutA": counts.astype(np.uint32),
                "index_halo": rows,
                "origin": np.zeros(len(rows), np.int8),
                "pos_interp": found["position"].astype(np.float32),
                "vel_interp": found["velocity"],
                "pos_avg": none,  # or the reader would put these in place of the two above
                "vel_avg": none,
                "redshift_interp": found["redshift"].astype(np.float32),
            }  # fmt: skip
            written += int(counts.sum())

    def particles(self, spreads: bool) -> Iterator[Columns]:
        """Subsample A of the epoch, moved with its halos."""
        size = self._run.box.size
        for found in self._crossings() if "npstartA" in self._halos else ():
            counts, rows = self._members(found["halo_row"])
            read = self._run.subsample(self._redshift, "A").reader(rows)
            hosts = np.repeat(np.arange(len(counts)), counts)
            halo = self._halos.reader(found["halo_row"][hosts])
            offsets = read("pos").astype(np.float64) - halo("x_L2com")
            yield {
                "pid": (packing.spread_ids(read("pid")) if spreads else read("pid")).astype(
                    np.int64
                ),
                "pos": (found["position"][hosts] + offsets - size * np.rint(offsets / size)).astype(
                    np.float32
                ),
                "vel": found["velocity"][hosts] + (read("vel") - halo("v_L2com")),
            }

    def _crossings(self) -> Iterator[Columns]:
        for shell in self._shells:
            for rows in pieces_of(0, shell.row_count):
                found = {name: shell.read(name, rows) for name in _CROSSING_COLUMNS}
                found["position"] = found["position"] + np.array(self._header["LightConeOrigins"])
                yield take_rows(found, found["catalog_redshift"] == np.float32(self._redshift))

    def _members(self, rows: Array) -> tuple[Array, Array]:
        """Each halo's count of subsample A, with what it received; and those rows of it."""
        if "npstartA" not in self._halos:
            return np.zeros(len(rows), np.int64), rows[:0]
        starts, counts = (
            self._halos.read(f"np{kind}A", rows).astype(np.int64) for kind in ("start", "out")
        )
        members = rows_of_runs(starts, counts)
        if self._cleaning is None:
            return counts, members
        starts, more = (
            self._cleaning.read(f"np{kind}A_merge", rows).astype(np.int64)
            for kind in ("start", "out")
        )
        received = self._cleaning.read("rowsA_merge", rows_of_runs(starts, more))
        return counts + more, np.insert(members, np.repeat(np.cumsum(counts), more), received)
