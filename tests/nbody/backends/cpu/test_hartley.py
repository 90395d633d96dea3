"""The CPU's convolution, against numpy's Fourier transform in double precision."""

import numpy as np
import pytest

from nbody.backends.cpu.hartley import HartleyTransform
from nbody.backends.interface import MESH_MARGIN, PowerBins
from nbody.kernels.threads import Threads


@pytest.mark.parametrize("side", [4, 18, 32, 40, 46, 70, 96])
def test_any_even_side(side):
    random, margins = np.random.default_rng(side), ((0, 0), (0, 0), (MESH_MARGIN,) * 2)
    counts = random.integers(-1000, 1000, (side,) * 3, np.int32)
    octants = random.random((side // 2 + 1,) * 3, np.float32)
    octants = octants + octants.transpose(0, 2, 1)
    folded = np.minimum(np.arange(side), side - np.arange(side))
    transform, mesh = HartleyTransform(side, range(side), Threads(2)), np.pad(counts, margins)
    mesh[..., [0, -1]] += 5  # which is counted at the other ends
    mesh[..., [side, 2 * MESH_MARGIN - 1]] -= 5
    copies, rows = np.arange(side)[:, None], np.arange(side**2).reshape(side, side).T.copy()
    # Each squared wavenumber has a bin of its own.
    bins = PowerBins(np.arange(3 * (side // 2) ** 2 + 1, dtype=np.int32), np.ones(side // 2 + 1))
    transform.forward(mesh, copies)
    power = transform.bin_power(mesh, rows, bins).sum(axis=0)
    transform.filter(mesh, rows, octants[:, *np.tril_indices(side // 2 + 1)], 2.0)
    transform.inverse(mesh, copies)
    potential = mesh.view(np.float32)

    # The Fourier planes go by kz, and their rows by kx and then ky.
    modes, places = np.fft.fftn(counts, norm="ortho"), np.ix_(folded, folded, folded)
    expected = np.fft.ifftn(2 * modes * octants.transpose(1, 2, 0)[places], norm="ortho").real
    np.testing.assert_allclose(
        potential, np.pad(expected, margins, "wrap"), atol=2e-6 * expected.max()
    )
    squares = np.bincount(sum(wave**2 for wave in places).ravel(), np.abs(modes).ravel() ** 2)
    np.testing.assert_allclose(power, squares, atol=2e-6 * squares.max())
