"""Unbinding on a GPU against the CPU's."""

import numpy as np
import pytest

from nbody.backends.cpu import CpuBackend
from nbody.kernels.arrays import offsets_of
from nbody.kernels.threads import Threads
from onthefly.products.subhalos.binding import BindingRules
from onthefly.products.subhalos.device import binder_for


@pytest.mark.long
@pytest.mark.parametrize("heat", [0.2, 0.5, 0.62, 2.0])
def test_the_same_particles_are_bound_in_nearly_the_same_order(gpu, heat):
    """From balls that keep nearly all, through some that need a new sample, to none."""
    rng, sizes = np.random.default_rng(3), np.array([20, 1000, 75, 6000, 1025])
    offsets = offsets_of(sizes)
    position = (2**24 * rng.normal(size=(offsets[-1], 3))).astype(np.int32).view(np.uint32)
    velocity = heat * np.sqrt(np.repeat(sizes, sizes))[:, None] * rng.normal(size=position.shape)
    rows, rules = rng.permutation(offsets[-1]), BindingRules(1.0, 0.3, 0.05, 2.0**-24, 10, False)
    given = position[np.argsort(rows)], velocity.astype(np.float32)[np.argsort(rows)], rules
    expected, found = (
        binder_for(backend, *given).bind(rows, offsets, sizes // 2)
        for backend in (CpuBackend(Threads()), gpu)
    )
    assert expected.sizes.any() == (heat < 2)
    np.testing.assert_allclose(found.sizes, expected.sizes, rtol=0.005)
    for first, stop, size in zip(offsets, offsets[1:], expected.sizes, strict=False):
        ours, theirs = found.order[first:stop], expected.order[first:stop]
        np.testing.assert_array_equal(np.sort(ours), np.arange(first, stop))
        if size:
            assert ours[0] in theirs[:2]
            assert np.abs(np.argsort(ours) - np.argsort(theirs)).mean() < 0.002 * size
