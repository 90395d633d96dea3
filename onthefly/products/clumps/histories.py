"""What abundance matching needs of a clump's past: its peaks, and when its orphan merges."""

import numpy as np

from nbody.box import to_fixed_point
from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns
from nbody.parallel.keyed_table import KeyedTable
from onthefly.products.halos.spherical_overdensity import virial_sizes
from onthefly.products.trees.nested import merger_times

NODE_TYPES = {"peak_virial_size": "u4", "peak_vcirc_max": "f4", "merger_time": "f8"}


def carry(
    state: State, nodes: KeyedTable, columns: Columns, descendants: Array, progenitors: Array
) -> Columns:
    """Add the virial masses to these, and return the `NODE_TYPES`. Hosts are this rank's rows."""
    is_main = columns["host"] < 0
    mass = state.box.particle_mass
    sizes = np.zeros(len(is_main), np.uint32)
    centres = columns["position"][is_main]
    own = columns["N_inclusive"][is_main]
    sizes[is_main] = virial_sizes(state, to_fixed_point(centres, state.box.size), own)
    past = nodes.look_up(progenitors, NODE_TYPES)[1]
    peaks = {"peak_virial_size": sizes.copy(), "peak_vcirc_max": columns["vcirc_max"].copy()}
    for name, values in peaks.items():
        values[descendants] = np.maximum(values[descendants], past[name])
    # One that was first seen as a subhalo, or is too diffuse, has no virial radius yet.
    peak = np.where(peaks["peak_virial_size"] > 0, peaks["peak_virial_size"], columns["N"])
    times = np.full(len(sizes), np.inf)
    times[descendants] = past["merger_time"]
    due = merger_times(state.cosmology, state.redshift, sizes[columns["main_halo"]], peak)
    times = np.where(is_main, np.inf, np.where(np.isinf(times), due, times))
    columns["virial_mass"], columns["peak_virial_mass"] = sizes * mass, peak * mass
    columns["peak_vcirc_max"] = peaks["peak_vcirc_max"]
    return {"peak_virial_size": peak, "merger_time": times}


def of_orphans(state: State, nodes: KeyedTable, orphans: Columns, clumps: Columns) -> Columns:
    """Peaks and `has_merged`. One that never was a subhalo falls in when a clump first holds it.

    The hosts of both are rows of the whole catalogue. Collective.
    """
    past = nodes.look_up(orphans["progenitor"], NODE_TYPES)[1]
    times = past["merger_time"]
    mass = state.box.particle_mass
    fallen = np.isinf(times) & (orphans["host"] >= 0)
    first = state.communicator.sum_below(len(clumps["N"]))
    masses = clumps["virial_mass"][clumps["main_halo"] - first]
    hosts = KeyedTable(state.communicator, {"key": first + np.arange(len(masses)), "mass": masses})
    times[fallen] = merger_times(
        state.cosmology,
        state.redshift,
        hosts.look_up(orphans["host"][fallen])[1]["mass"] / mass,
        past["peak_virial_size"][fallen],
    )
    nodes.update(orphans["progenitor"][fallen], "merger_time", times[fallen])
    return {
        "peak_virial_mass": past["peak_virial_size"] * mass,
        "peak_vcirc_max": past["peak_vcirc_max"],
        "has_merged": times <= state.cosmology.age(a=state.scale_factor),
    }
