"""An epoch's catalogues as the analyses see them, with no knowledge of how they are read."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, Protocol

import numpy as np

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.kernels.arrays import Array, Columns, join_rows, rows_of_runs, take_rows


class CatalogTable(Protocol):
    """A `Table`."""

    attributes: dict[str, Any]

    @property
    def row_count(self) -> int: ...
    def __iter__(self) -> Iterator[str]: ...
    def read(self, name: str, rows: Array | slice) -> Array: ...


class Catalogs(Protocol):
    """A `Run`."""

    @property
    def parameters(self) -> dict[str, Any]: ...

    @property
    def box(self) -> Box: ...
    @property
    def cosmology(self) -> Cosmology: ...
    def table(self, folder: str, redshift: float, group: str) -> CatalogTable: ...
    def members(
        self, redshift: float, rows: slice, names: Sequence[str], samples: str, cleaned: bool
    ) -> tuple[Array, Columns]: ...


def members_of(
    run: Catalogs, redshift: float, rows: slice, names: Sequence[str], samples: str, cleaned: bool
) -> tuple[Array, Columns]:
    """For a range of halos: how many subsample particles each has, and these columns of those."""
    halos = run.table("halos", redshift, "Halos")
    parts = []
    sources = [
        (halos, ""),
        *[(run.table("halos", redshift, "Cleaning"), "_merge") for _ in range(cleaned)],
    ]
    stays = np.ones(len(range(halos.row_count)[rows]), bool)
    if cleaned:
        stays = sources[1][0].read("is_merged_to", rows) < 0
    for (table, ending), sample in product(sources, samples):
        particles = run.table("halos", redshift, f"Subsamples/{sample}")
        starts, counts = (
            table.read(f"np{kind}{sample}{ending}", rows).astype(np.int64)
            for kind in ("start", "out")
        )
        places = rows_of_runs(starts, counts * stays)
        places = table.read(f"rows{sample}{ending}", places) if ending else places
        owner = np.repeat(np.arange(len(stays)), counts * stays)
        parts.append({"owner": owner, **{name: particles.read(name, places) for name in names}})
    joined = join_rows(parts)
    owner = joined.pop("owner")
    return np.bincount(owner, minlength=len(stays)), take_rows(
        joined, np.argsort(owner, kind="stable")
    )
