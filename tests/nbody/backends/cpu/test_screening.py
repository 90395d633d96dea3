"""What single precision is sure of must be what double precision finds."""

import math

import numba
import numpy as np
import pytest

from onthefly.products.lightcone.kernels import sky
from onthefly.products.lightcone.kernels.patches import FLAT, HIDDEN, patch_pixels
from onthefly.products.lightcone.kernels.screening import TABLE_ROWS, UNSEEN, UNSURE, screen

pytestmark = pytest.mark.long

COUNT, RADIUS = 300_000, 1e11


@numba.njit
def both(cone, table, queue, rough, exact):
    screen(cone, table, len(rough), rough)
    sky.sight(cone, queue, len(exact))
    for n in range(len(exact)):
        point = queue[0, n], queue[1, n], queue[2, n]
        pixel = sky.ring_pixel(float(cone.nside), point, queue[3, n], queue[4, n])
        pixel = sky.binned(cone.bins, np.floor(queue[3, n] * cone.bins.per_length), pixel)
        exact[n] = pixel if queue[5, n] else UNSEEN


def drawn(seed):
    """A cone, and where some paths start on it."""
    rng = np.random.default_rng(seed)
    nside, depth = int(2 ** rng.integers(0, 17)), RADIUS * 10 ** rng.uniform(-5, -0.5)
    speed = min(0.05 * depth, RADIUS / nside * 10 ** rng.uniform(-4, -1))
    axis, angle = rng.normal(size=3), rng.uniform(0.3, 3)
    cone = sky.Cone(
        *(1.0, RADIUS, RADIUS - depth, (0.0, 1.0, 0.0, 0.0, 0.0, 0.0)),
        *((RADIUS - 0.1 * depth, RADIUS - 0.9 * depth) if seed % 3 else (math.inf, 0.0)),
        tuple(axis / np.linalg.norm(axis)),
        (math.sin(angle), math.cos(angle)) if seed % 2 else (0.0, 0.0),
        (rng.uniform(0, 4), rng.uniform(0.1, 3.9) if seed % 4 < 2 else 4.0),
        (-0.8, 0.95) if seed % 5 == 0 else (-2.0, 2.0),
        *(nside, 0),
        sky.Bins((seed % 7) * 23 / RADIUS, 0.0, 140.0, 0.0, 12.0 * nside**2),
    )
    # Stretched, to crowd the poles and the edges of the quadrants.
    start = rng.normal(size=(3, COUNT)) * 10 ** rng.choice([0.0, 0, 0, -2, -6], (3, COUNT))
    start *= (RADIUS - depth * rng.random(COUNT)) / np.linalg.norm(start, axis=0)
    return cone, start, speed * rng.normal(size=(3, COUNT))


@pytest.mark.parametrize("seed", range(40))
def test_no_sure_answer_is_wrong(seed):
    (cone, start, move), queue = drawn(seed), np.empty((sky.QUEUE_ROWS, COUNT))
    table, rough, exact = np.empty((TABLE_ROWS, COUNT), np.float32), *np.empty((2, COUNT))
    queue[:3], queue[3:6] = start, move
    table[:3], table[3] = start + move / 2, np.linalg.norm(move, axis=0) / 2
    both(cone, table, queue, rough, exact)
    is_sure = rough != UNSURE
    assert is_sure.mean() > 0.01
    np.testing.assert_array_equal(rough[is_sure], exact[is_sure])


@numba.njit(error_model="numpy")
def by_patch(cone, centres, radii, tables, rough):
    for n in range(len(radii)):
        centre = centres[0, n], centres[1, n], centres[2, n]
        kind = patch_pixels(cone, centre, radii[n], tables[n], rough[n])
        if kind != FLAT:
            rough[n][:] = UNSEEN if kind == HIDDEN else UNSURE


@pytest.mark.parametrize("seed", range(40))
def test_no_patch_is_sure_of_a_wrong_pixel(seed):
    (cone, centres, move), rng, blocks = drawn(seed), np.random.default_rng(seed), COUNT // 100
    if cone.inner > 0.99 * RADIUS:  # or every patch would reach across a cut in depth
        cone = cone._replace(farthest=math.inf, nearest=0.0)
    # On the rims of balls as wide as a patch may be, where the curvature is greatest.
    offsets = rng.normal(size=(3, blocks, 100))
    offsets *= 10 ** rng.uniform(-2.5, -0.3, (blocks, 1)) / np.linalg.norm(offsets, axis=0)
    offsets = offsets.reshape(3, -1) * RADIUS / math.sqrt(max(cone.nside, 200))
    centres, half = centres[:, :blocks].copy(), np.linalg.norm(move, axis=0) / 2
    radii = (np.linalg.norm(offsets, axis=0) + half).reshape(blocks, -1).max(axis=1)
    tables = np.empty((blocks, 6, 100), np.float32)
    tables[:, :4] = np.vstack([offsets, half]).reshape(4, blocks, -1).swapaxes(0, 1)
    queue, rough, exact = np.empty((sky.QUEUE_ROWS, COUNT)), *np.empty((2, COUNT))
    queue[:3], queue[3:6] = centres.repeat(100, axis=1) + offsets - move / 2, move
    both(cone, np.ones((TABLE_ROWS, COUNT), np.float32), queue, rough, exact)
    by_patch(cone, centres, radii, tables, rough.reshape(blocks, -1))
    is_sure = rough != UNSURE
    assert is_sure.mean() > 0.01
    np.testing.assert_array_equal(rough[is_sure], exact[is_sure])
