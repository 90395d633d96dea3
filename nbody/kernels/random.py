"""Counter-based random numbers: a draw depends on its key alone, never on who makes it."""

import zlib

import numpy as np

from nbody.kernels.arrays import Array


def scramble(words: Array) -> Array:
    """SplitMix64's one-to-one mixing of uint64 words."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    mixed: Array = words ^ words >> np.uint64(31)
    return mixed


def uniform(seed: int, purpose: str, identities: Array) -> Array:
    """One number in (0, 1) for each uint64 identity, independent between seeds and purposes."""
    stream = scramble(scramble(np.array([seed], np.uint64)) ^ zlib.crc32(purpose.encode()))
    words = scramble(scramble(identities) ^ stream)
    draws: Array = ((words >> np.uint64(12)) + 0.5) * 2.0**-52
    return draws


def normal(seed: int, purpose: str, identities: Array) -> Array:
    """Likewise, from the standard normal distribution."""
    radii = np.sqrt(-2 * np.log(uniform(seed, f"{purpose}, radius", identities)))
    draws: Array = radii * np.cos(2 * np.pi * uniform(seed, f"{purpose}, angle", identities))
    return draws
