"""What every Sussing tree file of ours must satisfy."""

import numpy as np


def progenitors(tree, halo):
    child = tree["FirstProgenitorIndex"][halo]
    while child >= 0:
        yield child
        child = tree["NextSiblingIndex"][child]


def traverse(tree, halo):
    """The halo and all its progenitors, following only the required pointers."""
    visited = [halo]
    for child in progenitors(tree, halo):
        assert tree["DescendantIndex"][child] == halo
        visited += traverse(tree, child)
    first = tree["FirstProgenitorIndex"][halo]
    assert tree["LastProgenitorIndex"][halo] == (visited[-1] if first >= 0 else -1)
    end = tree["EndMainBranchIndex"]
    assert end[halo] == (end[first] if first >= 0 else halo)
    return visited


def assert_depth_first(tree):
    roots = np.flatnonzero(tree["DescendantIndex"] == -1)
    assert (tree["NextSiblingIndex"][roots] == -1).all()
    visited = [halo for root in roots for halo in traverse(tree, root)]
    assert visited == list(range(len(tree["DescendantIndex"])))


def assert_spatial(tree):
    hosts = tree["HostHaloIndex"]
    for halo in range(len(hosts)):
        listed, child = [], tree["FirstSubhaloIndex"][halo]
        while child >= 0:
            listed.append(child)
            child = tree["NeighbourIndex"][child]
        assert sorted(listed) == np.flatnonzero(hosts == halo).tolist()
    assert (tree["NeighbourIndex"][hosts < 0] == -1).all()
    assert (tree["Snapshot"][hosts[hosts >= 0]] == tree["Snapshot"][hosts >= 0]).all()
