"""Counter-based random numbers, and Abacus's hash of particle IDs.

A draw depends on its key alone, and never on who makes it.
"""

import math
import zlib
from typing import Any

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel

_SEED = 0xBEEF
_GREATEST = 0xFFFFFFFF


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
    words = scramble(scramble(identities) ^ stream[0])
    draws: Array = ((words >> np.uint64(12)) + 0.5) * 2.0**-52
    return draws


def normal(seed: int, purpose: str, identities: Array) -> Array:
    """Likewise, from the standard normal distribution."""
    radii = np.sqrt(-2 * np.log(uniform(seed, f"{purpose}, radius", identities)))
    draws: Array = radii * np.cos(2 * np.pi * uniform(seed, f"{purpose}, angle", identities))
    return draws


def hash_bound(fraction: float) -> int:
    """The least hash that is not in a share of that size."""
    near = math.floor(fraction * _GREATEST)
    return next(
        bound for bound in range(max(0, near - 1), near + 3) if bound / _GREATEST >= fraction
    )


@inlined
def _times(word: Any, factor: int) -> int:
    return np.uint32(np.uint32(word) * np.uint32(factor))  # type: ignore[return-value]


@inlined
def _rotate(word: int, bits: int) -> int:
    return np.uint32(word << np.uint32(bits) | word >> np.uint32(32 - bits))  # type: ignore[return-value]


@inlined
def hash_of(identity: int) -> int:
    """MurmurHash3_x86_32 of the eight little-endian bytes of a uint64."""
    state = _times(_SEED, 1)
    for block in (_times(identity, 1), _times(identity >> np.uint64(32), 1)):
        state = _times(state ^ _times(_rotate(_times(block, 0xCC9E2D51), 15), 0x1B873593), 1)
        state = _times(_times(_rotate(state, 13), 5) + 0xE6546B64, 1)
    state = _times(state ^ 8, 1)
    state = _times(state ^ state >> 16, 0x85EBCA6B)
    state = _times(state ^ state >> 13, 0xC2B2AE35)
    return _times(state ^ state >> 16, 1)


@kernel
def murmur_hash(ids: Array) -> Array:
    """`hash_of` each."""
    hashes = np.empty(len(ids), np.uint32)
    for row in range(len(ids)):
        hashes[row] = hash_of(ids[row])
    return hashes
