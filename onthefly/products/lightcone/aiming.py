"""Where to point a cone so that it sees the same structures as seldom as it can."""

import numpy as np

from nbody.kernels.arrays import Array

_STRUCTURE = 20.0  # Mpc/h: two lines of sight that pass this near see the same matter
_FARTHEST, _SIDE = 12, 48  # the boxes that are counted along an axis; and the candidates


def least_repeating(half_angle: float, depth: float, box_size: float) -> tuple[float, ...] | None:
    """The axis for a cap of this radius (degrees) and depth (Mpc/h); None if nothing repeats.

    A line of sight meets its own matter again where it runs along a vector of the boxes' lattice.
    Each vector spoils a patch of sky that falls as its length squared, over the depth that is left.
    """
    reach = min(_FARTHEST, int(depth / box_size))
    vectors = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
    lengths = np.linalg.norm(vectors, axis=1) * box_size
    kept = (lengths > 0) & (lengths < depth)
    if not kept.any():
        return None
    vectors, lengths = vectors[kept], lengths[kept]
    ways, blur = _unit(vectors), _STRUCTURE / lengths
    weights, radius = (1 - lengths / depth) * blur**2, np.radians(half_angle)
    # The cube's symmetry leaves only the directions with x ≤ y ≤ z.
    steps = (np.transpose(np.triu_indices(_SIDE)) + np.array([0.3, 0.6])) / _SIDE
    axes, costs = _unit(np.column_stack([steps, np.ones(len(steps))])), []
    for axis in axes:
        beyond = (np.arccos(np.clip(ways @ axis, -1, 1)) - radius) / blur
        costs.append(weights / np.maximum(radius, blur) ** 2 @ (1 - np.tanh(beyond)))
    return tuple(np.round(axes[np.argmin(costs)], 4).tolist())


def _unit(vectors: Array) -> Array:
    units: Array = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return units
