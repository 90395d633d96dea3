"""The CUDA backend's forces against Ewald sums, with the bounds that the CPU's must meet."""

import numpy as np
import pytest

import nbody
from tests.support.boxes import clustered
from tests.support.ewald import errors, errors_on_box_a, ewald_forces

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("gpu")]


def test_forces_on_box_a(reference):
    relative, _ = errors_on_box_a(reference, 0, "standard", "cuda")
    early = errors_on_box_a(reference, 49, "standard", "cuda")[1]
    high = np.median(errors_on_box_a(reference, 0, "high", "cuda")[0])
    assert np.median(relative) <= 2e-3
    assert np.percentile(relative, 99) <= 1.5e-2
    assert early <= 1e-2
    assert high <= 2e-4


def test_forces_among_halos():
    rng = np.random.default_rng(8)
    positions, rows = clustered(rng, 6000, 30.0), rng.choice(6000, 300, replace=False)
    exact = ewald_forces(positions, rows, 30.0, 0.04)
    relative, _ = errors(nbody.forces(positions, 30.0, 0.04, backend="cuda")[rows], exact)
    assert np.median(relative) <= 2e-3
    assert np.percentile(relative, 99) <= 1.5e-2
