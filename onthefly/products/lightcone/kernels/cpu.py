"""Select the particle images that a light cone passes during a drift."""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.kick_drift import displacement
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel, subroutine
from onthefly.products.lightcone.kernels.patches import FLAT, HIDDEN, patch_pixels
from onthefly.products.lightcone.kernels.screening import TABLE_ROWS, UNSURE, screen
from onthefly.products.lightcone.kernels.sky import (
    QUEUE_ROWS,
    Cone,
    Point,
    belt_pixel,
    binned,
    is_in_belt,
    is_passed,
    polar_pixel,
    sight,
    squared_length,
)

_BLOCK = 64  # rows that are near in memory are near in space, so whole blocks can be ruled out
_WINDOW = 16 * _BLOCK  # rows that are dealt into rounder blocks
_MANY_IMAGES = 16  # that pay for it
_ROUNDING = 2e-7  # of a float32 offset from a block's centre
_QUEUE = 400  # crossings that are worked out together, in the level-1 cache


class _Work(NamedTuple):
    table: Array  # of `screen`
    rows: Array
    images: Array
    found: Array
    queue: Array  # of `sight`
    unsure: Array  # the rows of that


@kernel
def _by_axis(shifts: Array) -> Array:
    columns = np.empty((3, len(shifts)))
    for image in range(len(shifts)):
        for axis in range(3):
            columns[axis, image] = shifts[image, axis]
    return columns


@inlined
def _span(low: float, high: float) -> tuple[float, float]:
    """The squares of an interval's least and greatest distances from zero."""
    least = low if low > -high else -high
    greatest = -low if -low > high else high
    return least * least if least > 0 else 0.0, greatest * greatest


@subroutine
def _near_images(
    bounds: Array, shifts: Array, radii: tuple[float, float], first: int, near: Array
) -> int:
    """List the images, from `first` on, whose block reaches between two squared radii."""
    a, b, c = float(bounds[0, 0]), float(bounds[0, 1]), float(bounds[0, 2])
    d, e, f = float(bounds[1, 0]), float(bounds[1, 1]), float(bounds[1, 2])
    outer = radii[0] * (1 + 1e-12)
    inner = radii[1] * (1 - 1e-12)
    count = 0
    x, y, z = shifts[0], shifts[1], shifts[2]
    for n in range(len(near)):
        u = _span(a + x[n], d + x[n])
        v = _span(b + y[n], e + y[n])
        w = _span(c + z[n], f + z[n])
        near[n] = (u[0] + v[0] + w[0] <= outer) & (u[1] + v[1] + w[1] >= inner)
    for n in range(np.uint64(first), np.uint64(len(near))):
        is_near = near[n]
        near[np.uint64(count)] = n
        count += is_near
    return count


@kernel
def count_on_cone(
    position: Array,
    momentum: Array,
    shifts: Array,
    cone: Cone,
    place: int,
    pixels: Array,
    is_met: Array,
) -> tuple[int, int]:
    """List the `binned` pixels of the images that are seen, and mark their rows.

    It goes on from a `place`, block by block and image by image, until `pixels` is nearly full.
    Returns the next place, or -1 at the end, and how many it has listed.
    """
    paths = np.empty((6, _BLOCK))
    bounds = np.empty((2, 3), np.int64)
    middles = np.empty((6, _BLOCK), np.float32)
    flat = np.empty(_BLOCK)
    order, bins = np.empty(_WINDOW, np.uint32), np.empty(257, np.uint32)
    met = np.empty(_BLOCK, np.uint8)
    near = np.empty(len(shifts), np.int32)
    columns = _by_axis(shifts)
    passed = np.empty(_BLOCK, np.uint8)
    room = _QUEUE + _BLOCK
    work = _Work(
        np.empty((TABLE_ROWS, room), np.float32),
        np.empty(room, np.uint32),
        np.empty(room, np.uint32),
        np.empty(room),
        np.empty((QUEUE_ROWS, 2 * room)),
        np.empty(2 * room, np.uint32),
    )
    given = (position, momentum, shifts)
    table = work.table
    rows = work.rows
    radii = max(min(cone.outer, cone.farthest), 0.0) ** 2, max(cone.inner, cone.nearest) ** 2
    block, first_image = divmod(place, len(shifts))
    queued = aside = listed = 0
    for first in range(block * _BLOCK, len(position), _BLOCK):
        length = min(_BLOCK, len(position) - first)
        if first % _WINDOW == 0 or first == block * _BLOCK:
            _deal(position, first - first % _WINDOW, len(shifts) >= _MANY_IMAGES, bins, order)
        chosen = order[first % _WINDOW :][:length]
        met[:] = 0
        _load_paths(position, momentum, chosen, cone.factor, paths, bounds)
        low = bounds[0]
        high = bounds[1]
        radius = -1.0
        middle = (low[0] + high[0]) / 2, (low[1] + high[1]) / 2, (low[2] + high[2]) / 2
        for image in near[: _near_images(bounds, columns, radii, first_image, near)]:
            if radius < 0:
                radius = _load_middles(paths, length, middle, middles)
            x, y, z = shifts[image, 0], shifts[image, 1], shifts[image, 2]
            centre = middle[0] + x, middle[1] + y, middle[2] + z
            kind = patch_pixels(cone, centre, radius, middles, flat[:length])
            if kind == HIDDEN:
                continue
            for row in range(length):
                start = paths[0, row] + x, paths[1, row] + y, paths[2, row] + z
                passed[row] = is_passed(cone, start, (paths[3, row], paths[4, row], paths[5, row]))
            if kind == FLAT:
                listed = _list_sure(flat[:length], passed, pixels, listed, met)
            before = queued
            for row in range(length):
                rows[np.uint64(queued)] = row
                queued += passed[row]
            for entry in range(np.uint64(before), np.uint64(queued)):
                own = np.uint64(rows[entry])
                table[0, entry] = middles[0, own] + centre[0]
                table[1, entry] = middles[1, own] + centre[1]
                table[2, entry] = middles[2, own] + centre[2]
                table[3, entry] = middles[3, own] + _ROUNDING * radius
                rows[entry] = chosen[own]
                work.images[entry] = image
            is_full = listed + 6 * room >= len(pixels)
            if queued >= _QUEUE or is_full:
                aside, listed = _settle(cone, given, work, (queued, aside, listed), pixels, is_met)
                queued = 0
            if is_full:
                _mark(chosen, met, is_met)
                listed = _see(cone, work.queue, work.unsure[:aside], pixels, listed, is_met)
                return first // _BLOCK * len(shifts) + image + 1, listed
        if radius >= 0:
            _mark(chosen, met, is_met)
        first_image = 0
    aside, listed = _settle(cone, given, work, (queued, aside, listed), pixels, is_met)
    return -1, _see(cone, work.queue, work.unsure[:aside], pixels, listed, is_met)


@inlined
def _mark(rows: Array, met: Array, is_met: Array) -> None:
    for n, row in enumerate(rows):
        is_met[row] |= met[n] > 0


@subroutine
def _deal(position: Array, first: int, by_height: bool, bins: Array, order: Array) -> None:
    """Order a window's rows. They come in lines along z, so by height they make round blocks."""
    rows = range(np.uint32(first), np.uint32(min(first + _WINDOW, len(position))))
    if not by_height:
        for n, row in enumerate(rows):
            order[n] = row
        return
    bins[:] = 0
    for row in rows:
        bins[1 + (position[row, 2] >> 24)] += 1
    for n in range(1, len(bins)):
        bins[n] += bins[n - 1]
    for row in rows:
        height = position[row, 2] >> 24
        order[bins[height]] = row
        bins[height] += 1


@inlined
def _load_paths(
    position: Array, momentum: Array, rows: Array, factor: float, paths: Array, bounds: Array
) -> None:
    """By row: the start and the move."""
    for axis in range(3):
        low = high = np.int64(position[rows[0], axis])
        for n, row in enumerate(rows):
            start = np.int64(position[row, axis])
            move = displacement(momentum[row, axis], factor)
            paths[axis, n] = start
            paths[3 + axis, n] = move
            low = min(low, start, start + move)
            high = max(high, start, start + move)
        bounds[0, axis] = low
        bounds[1, axis] = high


@inlined
def _load_middles(paths: Array, length: int, centre: Point, middles: Array) -> float:
    """The table of `patch_pixels`. Returns the radius of a ball that holds all the paths."""
    radius = 0.0
    for row in range(length):
        x, y = paths[0, row] + paths[3, row] / 2, paths[1, row] + paths[4, row] / 2
        x = x - centre[0]
        y = y - centre[1]
        z = paths[2, row] + paths[5, row] / 2 - centre[2]
        half = np.sqrt(squared_length(paths[3, row], paths[4, row], paths[5, row])) / 2
        middles[0, row] = x
        middles[1, row] = y
        middles[2, row] = z
        middles[3, row] = half
        radius = max(radius, np.sqrt(squared_length(x, y, z)) + half)
    return radius


@inlined
def _list_sure(found: Array, passed: Array, pixels: Array, listed: int, met: Array) -> int:
    """List the pixels that a patch is sure of, and leave only the other rows as `passed`."""
    for row in range(len(found)):
        is_sure = passed[row] & (found[row] >= 0)
        pixels[np.uint64(listed)] = np.int64(found[row])
        listed = listed + is_sure
    for row in range(len(found)):
        met[row] |= passed[row] & (found[row] >= 0)
        passed[row] &= found[row] < 0
    return listed


@subroutine
def _settle(
    cone: Cone,
    given: tuple[Array, Array, Array],
    work: _Work,
    counts: tuple[int, int, int],
    pixels: Array,
    is_met: Array,
) -> tuple[int, int]:
    """Screen the queued images, and list their pixels or set them aside.

    `counts` are of those queued, set aside and listed. Returns the last two.
    """
    (position, momentum, shifts) = given
    (count, aside, listed) = counts
    table, rows, images, found, queue, unsure = work
    screen(cone, table, count, found)
    for n in range(count):
        if found[n] >= 0:
            pixels[np.uint64(listed)] = np.int64(found[n])
            is_met[rows[n]] = True
            listed += 1
        elif found[n] == UNSURE:
            unsure[aside] = rows[n]
            for axis in range(3):
                queue[axis, aside] = position[rows[n], axis] + shifts[images[n], axis]
                queue[3 + axis, aside] = displacement(momentum[rows[n], axis], cone.factor)
            aside += 1
    if aside < _QUEUE // 2:
        return aside, listed
    return 0, _see(cone, queue, unsure[:aside], pixels, listed, is_met)


@subroutine
def _see(cone: Cone, queue: Array, rows: Array, pixels: Array, listed: int, is_met: Array) -> int:
    """List the pixels of those set aside, by their exact crossings."""
    sight(cone, queue, len(rows))
    x, y, z, distance, quarters, seen = queue[0], queue[1], queue[2], queue[3], queue[4], queue[5]
    nside = float(cone.nside)
    height = queue[6]
    found = queue[7]
    polar = 0
    for n in range(len(rows)):
        height[n] = z[n] / distance[n]
        polar += not is_in_belt(height[n])
    for n in range(len(rows) if polar < len(rows) else 0):
        found[n] = belt_pixel(nside, height[n], quarters[n])
    for n in range(len(rows) if polar else 0):
        pixel = polar_pixel(nside, (x[n], y[n], z[n]), distance[n], quarters[n])
        found[n] = found[n] if is_in_belt(height[n]) else pixel
    for n in range(len(rows)):
        found[n] = binned(cone.bins, np.floor(distance[n] * cone.bins.per_length), found[n])
    for n in range(len(rows)):
        pixels[np.uint64(listed)] = np.int64(found[n])
        listed += seen[n] > 0
        is_met[np.uint64(rows[n])] |= seen[n] > 0
    return listed


@kernel
def add_pixels(pixels: Array, counts: Array) -> None:
    """Count each in a map."""
    for pixel in pixels:
        counts[np.uint64(pixel)] += 1
