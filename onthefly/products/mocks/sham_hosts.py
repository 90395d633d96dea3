"""The clumps or subhalos, and the orphans, that hold abundance-matched galaxies."""

import numpy as np

from nbody.kernels.arrays import Columns, join_rows, take_rows
from onthefly.products.lightcone.objects import Epoch
from onthefly.products.mocks.schema import ShamParameters

_READ = (
    "position", "velocity", "branch", "host", "main_halo", "N", "has_merged",
    "peak_mass", "peak_virial_mass", "peak_vcirc_max",
)  # fmt: skip


def columns_read(settings: ShamParameters) -> dict[str, tuple[str, ...]]:
    """For `CatalogCache.want`."""
    if settings.hosts == "subhalos":
        return {"subhalos/Subhalos": _READ}
    return dict.fromkeys(("clumps/Clumps", "clumps/Orphans"), _READ)


def load_hosts(epoch: Epoch, redshift: float, settings: ShamParameters) -> Columns:
    """This rank's share, with the orphans last. Collective.

    Beside the galaxies' columns they have `anchor`, the branch of their main halo or else their
    own; and `peak_vcirc_max`, if they are ranked by it.
    """
    names = {name: name for name in ("position", "velocity", "branch", "host")}
    names["peak_mass"] = "peak_virial_mass" if settings.recipe == "virial" else "peak_mass"
    if settings.stellar_mass_function and settings.rank_by == "peak_vcirc_max":
        names["peak_vcirc_max"] = "peak_vcirc_max"
    load = _subhalos if settings.hosts == "subhalos" else _clumps
    hosts = load(epoch, redshift, names, settings.recipe == "virial")
    hosts["is_central"] = (hosts.pop("host") < 0) & ~hosts["is_orphan"]
    is_kept = ~hosts.pop("has_merged") & (settings.orphans | ~hosts["is_orphan"])
    rows = np.flatnonzero(is_kept)
    return take_rows(hosts, rows[np.argsort(hosts["is_orphan"][rows], kind="stable")])


def _subhalos(epoch: Epoch, redshift: float, names: dict[str, str], merges: bool) -> Columns:
    table = epoch.run.table("subhalos", redshift, "Subhalos")
    rows = epoch.share(table)
    hosts = {name: table.read(column, rows) for name, column in names.items()}
    main_halo = table.read("main_halo", rows)
    return hosts | {
        "is_orphan": table.read("N", rows) == 0,
        "has_merged": table.read("has_merged", rows) & merges,
        "subhalo": np.arange(rows.start, rows.stop),
        "main_halo": main_halo,
        "anchor": table.read("branch", main_halo),
    }


def _clumps(epoch: Epoch, redshift: float, names: dict[str, str], merges: bool) -> Columns:
    clumps, orphans = (epoch.run.table("clumps", redshift, n) for n in ("Clumps", "Orphans"))
    parts = []
    for table in (clumps, orphans):
        rows = epoch.share(table)
        is_orphan = table is orphans
        part = {name: table.read(column, rows) for name, column in names.items()}
        count = len(part["host"])
        part["is_orphan"], part["has_merged"] = np.full(count, is_orphan), np.zeros(count, bool)
        if is_orphan and merges:
            part["has_merged"] = table.read("has_merged", rows)
        part["clump"] = part["host"].copy() if is_orphan else np.arange(rows.start, rows.stop)
        part["main_halo"], part["anchor"] = np.full(count, -1), part["branch"].copy()
        held = part["clump"] >= 0
        part["main_halo"][held] = clumps.read("main_halo", part["clump"][held])
        part["anchor"][held] = clumps.read("branch", part["main_halo"][held])
        parts.append(part)
    return join_rows(parts)
