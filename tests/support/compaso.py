"""CompaSO by brute force, step by step as the rules state it. Lengths are in spacings."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from tests.support.boxes import periodic

KERNEL = 0.4


def kernel_density(positions, size):
    pairs = cKDTree(positions, boxsize=size).query_pairs(KERNEL, output_type="ndarray")
    apart = periodic(positions[pairs[:, 0]] - positions[pairs[:, 1]], size)
    weights = np.repeat(1 - (apart**2).sum(axis=1) / KERNEL**2, 2)
    return np.bincount(pairs.ravel(), weights, len(positions)) / (8 * np.pi / 15 * KERNEL**3)


def friends_of_friends(positions, size, length):
    pairs = cKDTree(positions, boxsize=size).query_pairs(length, output_type="ndarray")
    graph = coo_matrix((np.ones(len(pairs)), pairs.T), shape=(len(positions),) * 2)
    return connected_components(graph, directed=False)[1]


def compete(positions, density, size, threshold, floor):
    """Each particle's sphere, numbered in order of discovery, or -1."""
    count = len(positions)
    owner, claim, eligible = np.full(count, -1), np.zeros(count), np.ones(count, bool)
    candidate, sphere = np.argmax(density), 0
    while True:
        r = np.linalg.norm(periodic(positions - positions[candidate], size), axis=1)
        denser = density > density[candidate]
        eligible[(r <= KERNEL) & ~denser] = False
        allowed = eligible
        if not (denser & (r <= KERNEL)).any():
            s = np.sort(r)
            below = (4 * np.pi / 3 * threshold * s**3 > np.arange(count) + 1) & (s >= KERNEL / 2)
            if below.any():
                radius, mass = s[below][0], np.argmax(below) + 1
            else:
                radius, mass = max(s[-1], np.cbrt(count / (4 * np.pi / 3 * threshold))), count
            eligible[r <= 0.8 * radius] = False
            with np.errstate(divide="ignore"):
                bid = mass / (radius * r**2)
            taken = (r <= radius) & (bid > 2 * claim)
            owner[taken], claim[taken] = sphere, bid[taken]
            sphere += 1
            allowed = eligible & (r > radius)
        allowed = allowed & (density >= floor)
        if not allowed.any():
            return owner
        candidate = np.argmax(np.where(allowed, density, -1))
