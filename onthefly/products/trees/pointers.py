"""The pointers of the Sussing format, and what can be done with them without a kernel."""

import numpy as np

from nbody.kernels.arrays import Array

POINTERS = {
    "DescendantIndex": "The direct descendant",
    "FirstProgenitorIndex": "The first direct progenitor",
    "NextSiblingIndex": "The next direct progenitor of the same descendant",
    "LastProgenitorIndex": "The last of all progenitors, direct or not",
    "EndMainBranchIndex": "The earliest halo of the main branch; itself if it has no progenitor",
    "HostHaloIndex": "The direct host",
    "FirstSubhaloIndex": "The first direct subhalo",
    "NeighbourIndex": "The next direct subhalo of the same host",
    "LastSubhaloIndex": "The last of all subhalos, direct or not, in a spatial traversal",
    "EndMainRootIndex": "The innermost halo of the main root; itself if it has no main subhalo",
    "StartMainRootIndex": "The outermost halo of the main root; itself if it is no main subhalo",
}
PLACE_BITS = 40
"""A halo's place among the catalogues is its epoch above this many bits, which hold its row."""
PROPERTY_FIELDS = [("Name", "S32"), ("Description", "S96"), ("Units", "S24")]
SPATIAL_TWINS = {
    "DescendantIndex": "HostHaloIndex",
    "FirstProgenitorIndex": "FirstSubhaloIndex",
    "NextSiblingIndex": "NeighbourIndex",
    "LastProgenitorIndex": "LastSubhaloIndex",
}
"""The spatial pointer that matches each temporal one."""


Described = dict[str, tuple[Array, dict[str, str]]]
"""Arrays with their attributes."""


def chain_ends(parent: Array) -> Array:
    """The last node of each chain of parents, where -1 or the node itself stands for none."""
    ahead = np.where(parent < 0, np.arange(len(parent)), parent)
    for _ in range(64):
        if np.array_equal(further := ahead[ahead], ahead):
            return ahead
        ahead = further
    raise ValueError("the pointers run in a circle")


def nearest_kept(parent: Array, is_kept: Array) -> tuple[Array, Array]:
    """The kept nodes, and for each its nearest kept ancestor, as a place among them, or -1."""
    places = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    stand_ins = np.append(places[chain_ends(np.where(is_kept, -1, parent))], -1)
    return np.flatnonzero(is_kept), stand_ins[parent[is_kept]]
