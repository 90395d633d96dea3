"""Exact periodic forces by Ewald's sum."""

import itertools

import h5py
import numpy as np
from scipy.special import erfc

import nbody


def ewald_forces(positions, rows, size, plummer):
    alpha, spline = 7.0 / size, 2.15517 * plummer
    forces = np.zeros((len(rows), 3))
    for out, row in zip(forces, rows, strict=True):
        apart = (positions - positions[row] + size / 2) % size - size / 2
        r = np.linalg.norm(apart, axis=1)
        apart, r = apart[r > 0], r[r > 0]
        strength = (
            erfc(alpha * r) + 2 * alpha * r / np.pi**0.5 * np.exp(-((alpha * r) ** 2))
        ) / r**3
        u = r / spline
        strength += np.where(u < 1, (10 - 15 * u + 6 * u**2) / spline**3 - 1 / r**3, 0)
        out += strength @ apart
    n = np.arange(-9, 10)
    phases = np.exp(2j * np.pi / size * positions[:, :, None] * n)
    for i, j in itertools.product(range(len(n)), repeat=2):
        k = 2 * np.pi / size * np.column_stack([np.full(len(n), n[i]), np.full(len(n), n[j]), n])
        square = np.where(k.any(axis=1), (k**2).sum(axis=1), np.inf)
        across = phases[:, 0, i] * phases[:, 1, j]
        sines = ((across @ phases[:, 2]) * (across[rows, None] * phases[rows, 2]).conj()).imag
        forces += (sines * 4 * np.pi / size**3 * np.exp(-square / (4 * alpha**2)) / square) @ k
    return forces


def errors(forces, exact):
    """Each relative error, and the rms error over the rms force."""
    error, size = np.linalg.norm(forces - exact, axis=1), np.linalg.norm(exact, axis=1)
    return error / size, np.sqrt((error**2).sum() / (size**2).sum())


def errors_on_box_a(reference, redshift, accuracy, backend="cpu"):
    with h5py.File(reference / f"box_a/snapshot_z{redshift}.000.hdf5") as file:
        exact, rows = file["Reference/Force"], file["Reference/ForceRows"][:]
        settings = 32, exact.attrs["Softening"], accuracy, backend
        return errors(nbody.forces(file["PartType1/Coordinates"], *settings)[rows], exact[:])
