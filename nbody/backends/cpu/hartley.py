"""Convolve the mesh through the Hartley transform, a vector of columns at a time.

For a filter that is even along each axis, the real transform with cos + sin along each does what
Fourier's does, and is its own inverse. The FFTs that install from a wheel on any processor use
128-bit vectors, and would take most of the mesh force's time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    load,
    multiply_add,
    splat,
    store,
    swap_transposed,
)
from nbody.backends.interface import MESH_MARGIN, PowerBins, folded_range
from nbody.force_split import ForceSplit
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel, subroutine
from nbody.kernels.threads import Threads

_PAIR = 2 * LANES  # real columns that go through one complex transform together
_NODES_IN_A_BATCH = 2**18

Complex = tuple[Vector, Vector]


class _Plan(NamedTuple):
    radices: Array
    roots: Array  # of unity, as cosine and sine
    places: Array  # where the transform leaves each wavenumber, and lastly 0 again


class HartleyTransform:
    """The CPU's `nbody.backends.interface.MeshTransform`."""

    def __init__(self, side: int, planes: range, threads: Threads) -> None:
        self._side = side
        self._waves = folded_range(planes, side)
        self._folded = [min(y, side - y) for y in planes]
        self._threads = threads
        self._lower = np.tril_indices(side // 2 + 1)
        self._places = np.empty((side // 2 + 1,) * 2, np.int64)  # of an octant's modes among those
        self._places[self._lower] = self._places.T[self._lower] = np.arange(len(self._lower[0]))
        radices = []
        rest = side
        for radix in (4, 2, *range(3, side + 1, 2)):
            while rest % radix == 0:
                radices.append(radix)
                rest //= radix
        places = np.append(np.arange(side).reshape(radices).T.ravel(), 0)
        angles = -2 * np.pi * np.arange(side) / side
        roots = np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
        self._plan = _Plan(np.array(radices), roots, places)

    def influence(self, split: ForceSplit, unit: float) -> Array:
        waves = np.arange(self._side // 2 + 1) * (2 * np.pi / self._side)
        table = np.empty((len(self._waves), len(self._lower[0])), np.float32)

        def tabulate(y: int) -> None:
            octant = unit * split.influence((waves, waves[y : y + 1], waves))[:, 0]
            table[y - self._waves.start] = octant[self._lower]

        self._threads.map(tabulate, self._waves)
        return table

    def forward(self, mesh: Array, copies: Array) -> None:
        modes = mesh.view(np.float32)
        self._in_batches(lambda part: _forward(self._plan, mesh, modes, copies[part]), len(copies))

    def filter(self, mesh: Array, rows: Array, influence: Array, scale: float) -> None:
        # Each of the six passes gives twice the usual transform.
        table = _all_rows(mesh)
        factor = scale / (4 * self._side) ** 3
        tables = self._plan, table, influence, self._places
        own = np.array(self._folded, np.int64) - self._waves.start
        self._in_batches(lambda part: _filter(*tables, rows[part], own[part], factor), len(rows))

    def bin_power(self, mesh: Array, rows: Array, bins: PowerBins) -> Array:
        table = _all_rows(mesh)
        sums = np.zeros((len(rows), bins.bin_count))

        def read(index: int) -> None:
            if (y := self._folded[index]) < len(bins.weights):
                octant = _power(self._plan, table, rows[index], len(bins.weights) - 1)
                _bin(octant, y, bins, (4.0 * self._side) ** -3, sums[index])

        self._threads.map(read, range(len(rows)))
        return sums

    def inverse(self, mesh: Array, copies: Array) -> None:
        potential = mesh.view(np.float32)
        self._in_batches(lambda part: _inverse(self._plan, potential, copies[part]), len(copies))

    def _in_batches(self, work: Callable[[slice], None], planes: int) -> None:
        """A task for each small plane would mostly wait for the interpreter lock."""
        size = max(1, _NODES_IN_A_BATCH // self._side**2)
        self._threads.map(work, [slice(first, first + size) for first in range(0, planes, size)])


def _all_rows(mesh: Array) -> Array:
    return mesh.view(np.float32).reshape(-1, mesh.shape[2])


@kernel
def _forward(plan: _Plan, mesh: Array, modes: Array, copies: Array) -> None:
    """`modes` is the same memory as `mesh`, as reals."""
    side = len(plan.roots)
    sheet, work = _carve(np.empty(_floats_needed(side), np.float32), side)
    for places in copies:
        for row in range(side):
            counts = mesh[places[0], row]
            for other in places[1:]:
                for column in range(len(counts) if other >= 0 else 0):
                    counts[column] += mesh[np.uint64(other), row, column]
            for place in range(MESH_MARGIN):
                counts[side + place] += counts[place]
                counts[MESH_MARGIN + place] += counts[side + MESH_MARGIN + place]
            _copy(counts[MESH_MARGIN : MESH_MARGIN + side], sheet[row])
        _transform_both_axes(plan, sheet, work)
        for row in range(side):
            _copy(sheet[row, :side], modes[places[0], row])


@kernel
def _inverse(plan: _Plan, mesh: Array, copies: Array) -> None:
    side = len(plan.roots)
    sheet, work = _carve(np.empty(_floats_needed(side), np.float32), side)
    for places in copies:
        for row in range(side):
            _copy(mesh[places[0], row, :side], sheet[row])
        _transform_both_axes(plan, sheet, work)
        for plane in places:
            for row in range(side if plane >= 0 else 0):
                potential = mesh[plane, row]
                _copy(sheet[row, :side], potential[MESH_MARGIN:])
                for place in range(MESH_MARGIN):
                    potential[place] = sheet[row, side - MESH_MARGIN + place]
                    potential[side + MESH_MARGIN + place] = sheet[row, place]


@kernel
def _filter(
    plan: _Plan,
    table: Array,
    influence: Array,
    places: Array,
    planes: Array,
    waves: Array,
    scale: float,
) -> None:
    """Each plane is a list of rows of `table`, and its wave is a row of `influence`."""
    side = len(plan.roots)
    sheet, work = _carve(np.empty(_floats_needed(side), np.float32), side)
    weights = np.empty(len(places), np.float32)
    for plane, rows in enumerate(planes):
        for row in range(side):
            _copy(table[rows[row], :side], sheet[row])
        _transform_columns(plan, sheet, work, side)
        own = influence[waves[plane]]
        for folded in range(len(places)):
            for column in range(len(places)):
                weights[column] = own[np.uint64(places[folded, column])] * np.float32(scale)
            _multiply(sheet[folded, :side], weights)
            if 0 < folded < side - folded:
                _multiply(sheet[side - folded, :side], weights)
        _transform_columns(plan, sheet, work, side)
        for row in range(side):
            _copy(sheet[row, :side], table[rows[row]])


@inlined
def _multiply(line: Array, weights: Array) -> None:
    """By an even function, given up to the middle."""
    for column in range(len(weights)):
        line[column] *= weights[column]
    for column in range(np.uint64(len(weights)), np.uint64(len(line))):
        line[column] *= weights[np.uint64(len(line)) - column]


@kernel
def _power(plan: _Plan, table: Array, rows: Array, reach: int) -> Array:
    """The squares of a plane's modes up to wavenumber `reach`, summed over their signs."""
    side = len(rows)
    sheet, work = _carve(np.empty(_floats_needed(side), np.float32), side)
    negative = min(reach, (side - 1) // 2)
    width = reach + 1 + negative
    for row in range(side):
        _copy(table[rows[row], : reach + 1], sheet[row])
        _copy(table[rows[row], side - negative : side], sheet[row, reach + 1 :])
    _transform_columns(plan, sheet, work, width)
    octant = np.zeros((reach + 1, reach + 1))
    for row in range(side):
        if min(row, side - row) <= reach:
            modes, sums = sheet[row], octant[min(row, side - row)]
            for column in range(len(sums)):
                sums[column] += np.float64(modes[column]) ** 2
            for column in range(1, negative + 1):
                sums[np.uint64(column)] += np.float64(modes[np.uint64(width - column)]) ** 2
    return octant


@kernel
def _bin(octant: Array, y: int, bins: PowerBins, scale: float, out: Array) -> None:
    for x in range(len(bins.weights)):
        for z in range(len(bins.weights)):
            square = x * x + y * y + z * z
            if square < len(bins.of_square) and bins.of_square[square] >= 0:
                weight = bins.weights[x] * bins.weights[y] * bins.weights[z]
                out[bins.of_square[square]] += octant[x, z] * weight * scale


@inlined
def _floats_needed(side: int) -> int:
    padded = -(-side // _PAIR) * _PAIR
    return padded * (padded + LANES) + 2 * side * _PAIR + 16


@kernel
def _carve(memory: Array, side: int) -> tuple[Array, Array]:
    """An aligned plane, with a row length that spreads a column over the cache; and the rest."""
    padded = -(-side // _PAIR) * _PAIR
    first = (64 - np.int64(memory.ctypes.data) % 64) // 4
    stop = first + padded * (padded + LANES)
    return memory[first:stop].reshape(padded, padded + LANES), memory[stop:]


@inlined
def _copy(source: Array, target: Array) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@subroutine
def _transform_both_axes(plan: _Plan, sheet: Array, work: Array) -> None:
    """It leaves the sheet transposed."""
    _transform_columns(plan, sheet, work, len(plan.roots))
    stride = sheet.shape[1]
    for row in range(0, len(plan.roots), LANES):
        for column in range(0, row + 1, LANES):
            swap_transposed(sheet, row * stride + column, column * stride + row, stride)
    _transform_columns(plan, sheet, work, len(plan.roots))


@subroutine
def _transform_columns(plan: _Plan, sheet: Array, work: Array, columns: int) -> None:
    side = len(plan.roots)
    stride = sheet.shape[1]
    for row in range(side):  # or what was there would leak, by rounding, into its partner
        for column in range(np.uint64(columns), np.uint64(columns + -columns % _PAIR)):
            sheet[row, column] = 0
    for first in range(0, columns, _PAIR):
        for row in range(side):
            start = row * stride + first
            _put(work, row, (load(sheet, start, LANES), load(sheet, start + LANES, LANES)))
        _fourier(plan, work)
        for row in range(side):
            real, imaginary = _get(work, plan.places[row])
            mirror_real, mirror_imaginary = _get(work, plan.places[np.uint64(side - row)])
            start = row * stride + first
            store(sheet, start, (real - imaginary) + (mirror_real + mirror_imaginary))
            store(sheet, start + LANES, (real + imaginary) + (mirror_imaginary - mirror_real))


@inlined
def _get(work: Array, row: int) -> Complex:
    return load(work, row * _PAIR, LANES), load(work, row * _PAIR + LANES, LANES)


@inlined
def _put(work: Array, row: int, value: Complex) -> None:
    store(work, row * _PAIR, value[0])
    store(work, row * _PAIR + LANES, value[1])


@inlined
def _add(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inlined
def _subtract(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@inlined
def _turn(value: Complex, roots: Array, index: int) -> Complex:
    root = roots[np.uint64(index)]
    cosine, sine = splat(root[0], LANES), splat(root[1], LANES)
    return value[0] * cosine - value[1] * sine, multiply_add(value[0], sine, value[1] * cosine)


@inlined
def _fourier(plan: _Plan, work: Array) -> None:
    """Decimation in frequency, in place."""
    roots = plan.roots
    side = len(plan.roots)
    length = side
    blocks = 1
    for radix in plan.radices:
        gap = length // radix
        for offset in range(gap):
            for block in range(blocks):
                row = block * length + offset
                if radix == 4:
                    _butterfly_of_four(work, row, gap, roots, offset * blocks)
                elif radix == 2:
                    a = _get(work, row)
                    b = _get(work, row + gap)
                    _put(work, row, _add(a, b))
                    _put(work, row + gap, _turn(_subtract(a, b), roots, offset * blocks))
                elif radix == 5:
                    _butterfly_of_five(work, row, gap, roots, offset * blocks)
                else:
                    _butterfly(work, row, gap, roots, offset * blocks, radix)
        length = gap
        blocks = blocks * radix


@inlined
def _butterfly_of_four(work: Array, row: int, gap: int, roots: Array, root: int) -> None:
    a = _get(work, row)
    b = _get(work, row + gap)
    c, d = _get(work, row + 2 * gap), _get(work, row + 3 * gap)
    even = _add(a, c)
    odd = _add(b, d)
    less = _subtract(a, c)
    turned = b[1] - d[1], d[0] - b[0]
    _put(work, row, _add(even, odd))
    _put(work, row + gap, _turn(_add(less, turned), roots, root))
    _put(work, row + 2 * gap, _turn(_subtract(even, odd), roots, 2 * root))
    _put(work, row + 3 * gap, _turn(_subtract(less, turned), roots, 3 * root))


@inlined
def _butterfly_of_five(work: Array, row: int, gap: int, roots: Array, root: int) -> None:
    """Opposite waves share their cosines, and their sines but for the sign."""
    a = _get(work, row)
    b = _get(work, row + gap)
    c = _get(work, row + 2 * gap)
    d, e = _get(work, row + 3 * gap), _get(work, row + 4 * gap)
    sums = (_add(b, e), _add(c, d))
    gaps = (_subtract(b, e), _subtract(c, d))
    _put(work, row, _add(a, _add(sums[0], sums[1])))
    fifth = len(roots) // 5
    for wave in (1, 2):
        one = roots[np.uint64(wave * fifth)]
        two = roots[np.uint64(2 * wave * fifth)]
        even = _add(a, _weighted(sums, one[0], two[0]))
        real, imaginary = _weighted(gaps, one[1], two[1])
        rising = (even[0] - imaginary, even[1] + real)
        falling = (even[0] + imaginary, even[1] - real)
        _put(work, row + wave * gap, _turn(rising, roots, wave * root))
        _put(work, row + (5 - wave) * gap, _turn(falling, roots, (5 - wave) * root))


@inlined
def _weighted(values: tuple[Complex, Complex], first: float, second: float) -> Complex:
    (a, b) = values
    one = splat(first, LANES)
    other = splat(second, LANES)
    return multiply_add(a[0], one, b[0] * other), multiply_add(a[1], one, b[1] * other)


@inlined
def _butterfly(work: Array, row: int, gap: int, roots: Array, root: int, radix: int) -> None:
    """A plain sum, for any odd prime."""
    side = len(roots)
    for term in range(radix):
        _put(work, side + term, _get(work, row + term * gap))
    step = side // radix
    for wave in range(radix):
        value = _get(work, side)
        angle = 0
        for term in range(1, radix):
            angle += wave * step
            angle -= side if angle >= side else 0
            value = _add(value, _turn(_get(work, side + term), roots, angle))
        _put(work, row + wave * gap, _turn(value, roots, wave * root))
