"""The CPU's convolution, against numpy's Fourier transform in double precision."""

import numpy as np
import pytest

from nbody.backends.cpu.hartley import HartleyPlanes
from nbody.backends.interface import MESH_MARGIN


@pytest.mark.parametrize("side", [4, 18, 32, 40, 46, 70, 96])
def test_any_even_side(side):
    random, margins = np.random.default_rng(side), ((0, 0), (0, 0), (MESH_MARGIN,) * 2)
    counts = random.integers(-1000, 1000, (side,) * 3, np.int32)
    octants = random.random((side // 2 + 1,) * 3, np.float32)
    folded = np.minimum(np.arange(side), side - np.arange(side))
    transform, mesh = HartleyPlanes(side), np.pad(counts, margins)
    mesh[..., [0, -1]] += 5  # which is counted at the other ends
    mesh[..., [side, 2 * MESH_MARGIN - 1]] -= 5
    potential, power = mesh.view(np.float32), np.zeros(octants.shape)
    flat, rows = potential.reshape(side**2, -1), np.arange(side**2).reshape(side, side).T.copy()
    for plane in mesh:
        transform.forward(plane)
    for wave in range(side):
        power[folded[wave]] += transform.power(flat, rows[wave])
        transform.filter(flat, rows[wave], octants[folded[wave]], 2.0)
    for plane in potential:
        transform.inverse(plane)

    # The Fourier planes go by kz, and their rows by kx and then ky.
    modes, places = np.fft.fftn(counts, norm="ortho"), np.ix_(folded, folded, folded)
    expected = np.fft.ifftn(2 * modes * octants.transpose(1, 2, 0)[places], norm="ortho").real
    np.testing.assert_allclose(
        potential, np.pad(expected, margins, "wrap"), atol=2e-6 * expected.max()
    )
    squares = np.zeros(octants.shape)
    np.add.at(squares, places, np.abs(modes) ** 2)
    np.testing.assert_allclose(power.transpose(1, 2, 0), squares, atol=2e-6 * squares.max())
