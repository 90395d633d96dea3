"""A rank holds only some regions, so nothing of one may depend on another."""

import numpy as np

from onthefly.products.clumps.amr import Leaves, Shape
from onthefly.products.clumps.phew import PhewThresholds, Segmentation


def highest_centre(*cells):
    """Of leaves given as x, level and density. x is in finest cells, and level 1 is two wide."""
    x, level, density = map(np.array, zip(*cells, strict=True))
    leaves = Leaves(x << 42 | 8 << 21 | 8, level.astype(np.uint8), density)
    particles = {
        "id": np.empty(0, np.uint64),
        "position": np.empty((0, 3), np.uint32),
        "level": np.empty(0, np.uint8),
    }
    return Segmentation(leaves, Shape(8, 2), particles, PhewThresholds()).centres[0].tolist()


def test_a_peak_is_moved_by_its_own_region_alone():
    peak, touching, apart = (8, 1, 1000.0), (10, 2, 600.0), (11, 2, 500.0)
    assert highest_centre(peak) == highest_centre(peak, apart) == [9, 9, 9]
    assert 9 < highest_centre(peak, touching)[0] < highest_centre(peak, touching, apart)[0]
