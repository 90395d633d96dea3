"""Time repopulating a catalogue and its wp, beside abacusutils's generator on its thinned one."""

import dataclasses
import time
from typing import Any

import numpy as np

from benchmarks.launching import best_of
from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.kernels.arrays import Array, Columns, offsets_of, take_rows
from onthefly.galaxies import ClusteringTable, Hod, TracerHalos
from onthefly.parameters.reader import read_parameters
from onthefly.statistics import projected_correlation
from onthefly.statistics.pairs import team

_MASS_PER_CARRIER = 7e10  # AbacusSummit's subsample A, in Msun/h
_THEIR_BOX = {
    "z": 0.5,
    "velz2kms": 88.0,
    "Lbox": 500.0,
    "origin": None,
    "Mpart": 2e9,
    "chunk": -1,
    "h": 0.67,
}
_THEIR_NAMES = {
    "log_m_cut": "logM_cut", "log_m1": "logM1", "incompleteness": "ic", "q": "Q", "a_s": "A_s",
    "a_cent": "Acent", "b_cent": "Bcent", "a_sat": "Asat", "b_sat": "Bsat",
    "log_m1_with_elg": "logM1_EE", "alpha_with_elg": "alpha_EE",
    "log_m1_with_lrg": "logM1_EL", "alpha_with_lrg": "alpha_EL",
    "log_m_cut_slope": "logM_cut_pr", "log_m1_slope": "logM1_pr", "pivot_redshift": "z_pivot",
}  # fmt: skip


def invented_halos(
    count: int, size: float
) -> tuple[Columns, Array, Columns, tuple[Box, Cosmology, float]]:
    """The arguments of `HodHalos`: halos above 10^11.5 Msun/h with dn/dM ∝ 1/M², at z = 0.5."""
    rng = np.random.default_rng(count)
    mass = 10**11.5 / rng.uniform(10**-3.4, 1, count)
    position = rng.uniform(0, size, (count, 3))
    velocity = rng.normal(0, 300, (count, 3))
    radius, dispersion = 0.2 * np.cbrt(mass / 1e12), 180 * np.cbrt(mass / 1e12)
    counts = np.ceil(mass / _MASS_PER_CARRIER).astype(np.int64)
    owner = np.repeat(np.arange(count), counts)
    offsets, motions = rng.normal(size=(2, len(owner), 3)) / np.sqrt(3)
    offsets *= rng.uniform(size=(len(owner), 1))
    halos: Columns = {"HaloIndex": 10**12 + np.arange(count), "row": np.arange(count), "mass": mass}
    halos |= {
        "position": position.astype("f4"),
        "velocity": velocity.astype("f4"),
        "sigmav3d": dispersion,
        "r98": radius,
        "r25": radius / np.random.default_rng(0).uniform(2.5, 6, count),
    }
    particles: Columns = {
        "pid": np.arange(len(owner), dtype=np.uint64),
        "pos": ((position[owner] + radius[owner, None] * offsets) % size).astype("f4"),
        "vel": (velocity[owner] + dispersion[owner, None] * motions).astype("f4"),
    }
    return halos, counts, particles, (Box(size, 1, 1.0), Cosmology(), 0.5)


def measure_hod(count: int = 500_000) -> dict[str, float]:
    """Both codes' seconds and galaxies, for the paper's model, a dense one, and three tracers."""
    from abacusnbody.hod.GRAND_HOD import gen_gal_cat

    halos, counts, particles, place = invented_halos(count, 500.0)
    ours = TracerHalos(halos, counts, particles, place)
    results = {}
    for_lrgs, for_all = (as_prepared(halos, counts, particles, many) for many in (False, True))
    for name, hod in {"CMASS": Hod(), "dense": Hod(11.6, 12.8, 0.3, 1.0)}.items():
        tracer = dataclasses.asdict(hod) | {"logM_cut": hod.log_m_cut, "logM1": hod.log_m1}
        tracer |= dict.fromkeys(("s", "s_v", "s_p", "s_r"), 0.0)

        theirs = for_lrgs if name == "CMASS" else for_all

        def generate(tracer: dict[str, float] = tracer, theirs: Any = theirs) -> Any:
            return gen_gal_cat(*theirs, {"LRG": tracer}, _THEIR_BOX, Nthread=team().count)["LRG"]

        def populate(hod: Hod = hod) -> Columns:
            return ours.populate(hod)

        results[f"{name}: galaxies, ours"] = float(len(populate()["pid"]))
        results[f"{name}: galaxies, abacusutils"] = len(generate()["x"])
        results[f"{name}: ours, s"], results[f"{name}: abacusutils, s"] = (
            best_of(7, populate),
            best_of(7, generate),
        )
    tables = {
        "lrg": {"a_cent": 0.2},
        "elg": {"log_m1_with_elg": 13.0},
        "qso": {"incompleteness": 0.01},
    }
    listed = tracers_for_abacusutils(tables)
    results["tracers: ours, s"] = best_of(7, lambda: ours.populate_tracers(**tables))
    results["tracers: abacusutils, s"] = best_of(
        7, lambda: gen_gal_cat(*for_all, listed, _THEIR_BOX, Nthread=team().count)
    )
    return results


def measure_table(count: int = 600_000) -> dict[str, float]:
    """One wp of LRGs in 600 Mpc/h: tabulated, drawn, and by AbacusHOD's generator with Corrfunc."""
    from abacusnbody.analysis.tpcf_corrfunc import calc_wp_fast
    from abacusnbody.hod.GRAND_HOD import gen_gal_cat

    size, edges, threads = 600.0, np.geomspace(0.1, 30, 16), team().count
    halos, counts, particles, place = invented_halos(count, size)
    ours = TracerHalos(halos, counts, particles, place)
    model = {"log_m_cut": 12.1, "log_m1": 13.9, "a_cent": 0.1, "alpha_c": 0.2, "alpha_s": 0.9}
    prepared = as_prepared(halos, counts, particles, True)
    listed = tracers_for_abacusutils({"lrg": model})
    box = _THEIR_BOX | {"Lbox": size}

    def theirs() -> Any:
        found = gen_gal_cat(*prepared, listed, box, Nthread=threads)["LRG"]
        return calc_wp_fast(*(found[axis] for axis in "xyz"), edges, 30, size, threads)

    def drawn() -> Array:
        points = ours.populate_tracers(lrg=model)["lrg"]["redshift_space_position"]
        return projected_correlation(points, size, edges, 30)

    ClusteringTable(TracerHalos(*invented_halos(999, 99.0)), edges, 30)  # which loads the kernels
    started = time.perf_counter()
    table = ClusteringTable(ours, edges, 30)
    made = time.perf_counter()
    table.prepare(model["alpha_c"], model["alpha_s"])
    return {
        "table: making it, s": made - started,
        "table: and for a velocity bias, s": time.perf_counter() - made,
        "table: galaxies": table.density(lrg=model) * size**3,
        "wp: tabulated, s": best_of(20, lambda: table.wp(lrg=model)),
        "wp: drawn and counted, s": best_of(3, drawn),
        "wp: abacusutils with Corrfunc, s": best_of(3, theirs),
    }


def tracers_for_abacusutils(tables: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """Our tables, under its names."""
    listed = {}
    for name, table in read_parameters({"galaxies": tables}).galaxies.tracers.items():
        values = table.model_dump(exclude_none=True)
        own = {_THEIR_NAMES.get(key, key): v for key, v in values.items() if isinstance(v, float)}
        listed[name.upper()] = own | dict.fromkeys(("s", "s_v", "s_p", "s_r"), 0.0)
    return listed


def as_prepared(
    halos: Columns, counts: Array, particles: Columns, for_light_hosts: bool
) -> tuple[Columns, Columns]:
    """As AbacusHOD's users have them: thinned once by its `prepare_sim`, and weighted up again."""
    from abacusnbody.hod.prepare_sim import submask_particles, subsample_halos

    chances = subsample_halos(halos["mass"], for_light_hosts)
    kept = np.random.default_rng(1).random(len(counts)) < chances
    starts = offsets_of(counts)
    rows = [
        starts[i] + np.flatnonzero(submask_particles(halos["mass"][i], counts[i], for_light_hosts))
        for i in np.flatnonzero(kept)
    ]
    hosts, carriers = as_abacusutils_has_them(
        take_rows(halos, kept),
        np.array([*map(len, rows)]),
        take_rows(particles, np.concatenate(rows)),
    )
    hosts["hmultis"] = 1 / chances[kept]
    carriers["pweights"] *= hosts["hmultis"][carriers["pinds"]]
    return hosts, carriers


def as_abacusutils_has_them(
    halos: Columns, counts: Array, particles: Columns
) -> tuple[Columns, Columns]:
    """The first two arguments of its generator."""
    rng = np.random.default_rng(0)
    owner = np.repeat(np.arange(len(counts)), counts)
    hosts: Columns = {
        "hpos": halos["position"].astype("f8"),
        "hvel": halos["velocity"].astype("f8"),
        "hmass": halos["mass"],
        "hid": halos["HaloIndex"],
        "hmultis": np.ones(len(counts)),
        "hrandoms": rng.random(len(counts)),
        "hveldev": rng.normal(size=(len(counts), 3)),
        **{name: np.zeros(len(counts)) for name in ("hdeltac", "hfenv", "hshear")},
    }
    unused = ("pdeltac", "pfenv", "pshear", "pranks", "pranksv", "pranksp", "pranksr", "pranksc")
    return hosts, {
        "ppos": particles["pos"].astype("f8"),
        "pvel": particles["vel"].astype("f8"),
        **{f"p{name}": hosts[name][owner] for name in ("hvel", "hmass", "hid")},
        "pweights": 1 / counts[owner],
        "prandoms": rng.random(len(owner)),
        "pinds": owner,
        **dict.fromkeys(unused, np.zeros(len(owner))),
    }
