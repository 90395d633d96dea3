"""Objects that lie inside each other: their trees, and when they merge."""

import numpy as np

from nbody.cosmology import GIGAYEARS_PER_TIME_UNIT, HUBBLE_CONSTANT, Cosmology
from nbody.hooks import State
from nbody.kernels.arrays import Array
from onthefly.io.output import Output
from onthefly.products.halos.thresholds import virial_overdensity
from onthefly.products.trees.forest import assemble, spatial_pointers
from onthefly.products.trees.nodes import Nodes
from onthefly.products.trees.sussing import Forest, write_sussing

NESTED = {"host": "i8", "main_halo": "i8", "peak_size": "u4"}
"""The further columns of their nodes. The first two are keys."""

_CIRCULARITY = 0.5  # the usual one at infall


def write_nested_trees(
    state: State, nodes: Nodes, output: Output, kind: str, description: str, prunes: bool
) -> None:
    """With both the temporal and the spatial pointers. Collective."""
    last = len(nodes.redshifts) - 1 if prunes else None
    ordered, pointers = assemble(state.communicator, nodes.table.rows, last)
    pointers |= spatial_pointers(state.communicator, ordered, nodes.table)
    forest = Forest(ordered, pointers, nodes.redshifts, description)
    write_sussing(output.trees(kind), state, forest, output.attributes)


def merger_times(cosmology: Cosmology, redshift: float, hosts: Array, satellites: Array) -> Array:
    """The ages in Gyr at which those that fall in now will merge, given both virial masses."""
    a = 1 / (1 + redshift)
    overdensity = virial_overdensity(float(cosmology.matter_fraction(a=a)))
    hubble = HUBBLE_CONSTANT * cosmology.expansion_rate(a=a) * cosmology.h / GIGAYEARS_PER_TIME_UNIT
    crossing = np.sqrt(2 / overdensity) / hubble  # Rvir / Vvir
    ratios = np.maximum(hosts / np.maximum(satellites, 1), 1.0)
    delays = (0.94 * _CIRCULARITY**0.6 + 0.6) / 0.86 * ratios / np.log1p(ratios) * crossing
    ages: Array = cosmology.age(a=a) + delays
    return ages
