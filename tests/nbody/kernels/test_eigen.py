import numpy as np

from nbody.kernels.eigen import diagonalise


def matrices():
    """Some are flat, round or zero, so that they need different numbers of rotations."""
    points = np.random.default_rng(0).normal(size=(101, 3, 4))
    points[::5, 2] = points[::5, 0]
    tensors = points @ points.swapaxes(1, 2) * np.geomspace(1e-9, 1e18, 101)[:, None, None]
    tensors[::7], tensors[::11] = np.eye(3), 0
    return tensors


def test_the_axes_are_right_handed_and_rebuild_the_matrix():
    tensors = matrices()
    roots, axes = diagonalise(np.tril(tensors))
    scales = np.maximum(np.trace(tensors, axis1=1, axis2=2), 1e-30)[:, None]
    expected = np.linalg.eigvalsh(tensors)[:, ::-1]
    np.testing.assert_allclose(roots**2 / scales, expected / scales, atol=1e-13)
    rebuilt = np.einsum("nki,nk,nkj->nij", axes, roots**2, axes)
    np.testing.assert_allclose((rebuilt - tensors) / scales[:, None], 0, atol=1e-10)
    np.testing.assert_allclose(np.linalg.det(axes), 1)


def test_a_matrix_has_the_same_bits_in_any_company():
    tensors = matrices()
    tensors[3] = np.nan  # it is rotated to the last
    alone = zip(*(diagonalise(tensor[None]) for tensor in tensors), strict=True)
    for together, parts in zip(diagonalise(tensors), alone, strict=True):
        for one, other in zip(np.delete(together, 3, 0), parts[:3] + parts[4:], strict=True):
            assert one.tobytes() == other.tobytes()
