"""Go down an octree with the particles inside it, holding one level at a time.

A cell is named by a key of its coordinates on its own level. Counts are cloud-in-cell, from the
particles inside the level, and are summed in integers so that their order does not matter.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from nbody.kernels import threaded
from nbody.kernels.arrays import Array, read_only
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.hashing import find_rows, index_of
from nbody.kernels.neighbours import wrapped
from nbody.kernels.threads import Threads

KEY_BITS = 21
"""For each of x, y and z."""

_WEIGHT_BITS = 11  # along each axis of a cloud
ONE = 1 << 3 * _WEIGHT_BITS
"""The count of one particle."""

_FEWEST_SHARED = 2000
_AXIS = (1 << KEY_BITS) - 1
_LOWEST_BITS = 1 << 2 * KEY_BITS | 1 << KEY_BITS | 1
_CORNERS = np.array([i << 2 * KEY_BITS | j << KEY_BITS | k for i, j, k in np.ndindex(2, 2, 2)])


class Descent:
    """Level 0 is whole `planes` of cells. Below it, cell 8 o + c is corner c of oct o."""

    def __init__(self, position: Array, side: int, planes: range, threads: Threads) -> None:
        self._threads = threads
        self._position = read_only(position)
        self._side = side
        self._depth = 0
        self._planes = planes.start % side, len(planes)
        self._parents = np.empty(0, np.int64)  # the key of the cell that each oct refines
        self._neighbours = np.empty((0, 27), np.int32)
        self.rows = self.cells = np.empty(0, np.int32)
        """The particles inside this level, below level 0, and the cell of each."""

    def counts(self) -> Array:
        """Each cell's count, in units of 1/`ONE`."""
        side = self._side << self._depth
        position = self._position
        (first, planes) = self._planes

        def add(part: slice) -> Array:
            # A part's particles are close together, so it writes few pages of its own counts.
            if self._depth == 0:
                counts = np.zeros(planes * side * side, np.int64)
                _deposit_on_planes(position[part], side, first, planes, counts)
                return counts
            counts = np.zeros(8 + 8 * len(self._neighbours), np.int64)
            _deposit(position, self.rows[part], self.cells[part], side, self._neighbours, counts)
            return counts[8:]  # the first 8 take what falls outside

        total, *others = self._threads.over_rows(add, len(self.rows if self._depth else position))
        self._threads.over_rows(
            lambda part: [np.add(total[part], more[part], total[part]) for more in others],
            len(total),
        )
        return total

    def keys_of(self, cells: Array) -> Array:
        """The keys of some cells."""
        if self._depth:
            return self._parents[cells >> 3] << 1 | _CORNERS[cells & 7]  # type: ignore[no-any-return]
        side = self._side
        x = (self._planes[0] + cells // side**2) % side
        y = cells // side % side
        z = cells % side
        return (x << KEY_BITS | y) << KEY_BITS | z  # type: ignore[no-any-return]

    def split(self, keys: Array) -> None:
        """Refine these cells, and go down to the level that they make."""
        if self._depth:
            self.go_down(self.children_of(keys))
            return
        place = self._side, *self._planes
        child, parents = _number_octs(keys, *place)
        self._parents = parents
        self._find_neighbours(
            lambda part, out: _first_neighbours(parents[part], child, *place, out)
        )
        self._keep(
            lambda part: _first_cells(self._position[part], int(part.start), child, *place),
            len(self._position),
        )
        self._depth = 1

    def children_of(self, keys: Array) -> Array:
        """Below level 0: each cell's oct, or -1, if those with these keys are refined.

        A cell at the edge of its level is not, or leaves two levels apart would touch.
        """
        parents = read_only(self._parents)
        children = np.full(8 * len(self._parents), -1, np.int32)
        slots = index_of(parents)

        def mark(part: slice) -> None:
            found = np.empty(len(keys[part]), bool)
            octs = find_rows(slots, parents, read_only(_halved(keys[part])), found)
            _mark_children(keys[part][found], octs, self._neighbours, children)

        self._threads.over_rows(mark, len(keys))
        refined = self._refined(children)
        children[refined] = np.arange(len(refined))
        return children

    def go_down(self, children: Array) -> None:
        """Move to the level of these octs."""
        refined = self._refined(children)
        above = self._neighbours
        self._parents = self.keys_of(refined)
        self._find_neighbours(
            lambda part, out: _neighbours_below(refined[part], children, above, out)
        )
        self._depth += 1
        side = self._side << self._depth
        rows = self.rows
        cells = self.cells
        self._keep(
            lambda part: _descend(self._position, rows[part], cells[part], side, children),
            len(rows),
        )

    def _refined(self, children: Array) -> Array:
        return threaded.rows_where(self._threads, len(children), lambda part: children[part] >= 0)

    def _find_neighbours(self, fill: Callable[[slice, Array], None]) -> None:
        table = self._neighbours = np.empty((len(self._parents), 27), np.int32)
        self._threads.over_rows(lambda part: fill(part, table[part]), len(table))

    def _keep(self, choose: Callable[[slice], tuple[Array, Array]], count: int) -> None:
        parts = self._threads.over_rows(choose, count)
        self.rows, self.cells = (threaded.joined(list(each)) for each in zip(*parts, strict=True))


def parents_of(keys: Array) -> Array:
    """The cells of the level above that hold these."""
    return _distinct(_halved(keys))


def padded(keys: Array, side: int, threads: Threads) -> Array:
    """These cells, and all that touch them, in order, on a level of `side` cells per side."""
    if threads.count == 1 or len(keys) < _FEWEST_SHARED:
        return threads.map(lambda all_keys: _padded(all_keys, side), [keys])[0]
    x = keys >> 2 * KEY_BITS
    marks = np.quantile(x[::64], np.arange(1, threads.count) / threads.count).astype(int)

    def pad(ends: tuple[int, int]) -> Array:
        found = _padded(keys[(x - (ends[0] - 1)) % side < ends[1] - ends[0] + 2], side)
        return found[slice(*np.searchsorted(found >> 2 * KEY_BITS, ends))]

    return np.concatenate(threads.map(pad, pairwise([0, *marks.tolist(), side])))


def _padded(keys: Array, side: int) -> Array:
    for shift in (0, KEY_BITS, 2 * KEY_BITS):
        along = keys >> shift & _AXIS
        before = keys + (np.where(along == 0, side - 1, -1) << shift)
        after = keys + (np.where(along == side - 1, 1 - side, 1) << shift)
        keys = _distinct(np.concatenate([before, keys, after]))
    return keys


def _halved(keys: Array) -> Array:
    return (keys & ~_LOWEST_BITS) >> 1


def _distinct(keys: Array) -> Array:
    keys = np.sort(keys)  # several times faster than numpy's own `unique`
    return np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]])


@inlined
def corner_of(key: int) -> tuple[int, int, int]:
    """The coordinates that a key names."""
    return key >> 2 * KEY_BITS, key >> KEY_BITS & _AXIS, key & _AXIS


@inlined
def key_of(x: int, y: int, z: int) -> int:
    """The key of some coordinates. Keys ascend with x."""
    return (np.int64(x) << KEY_BITS | y) << KEY_BITS | z  # type: ignore[return-value]


@inlined
def cell_of(coordinate: int, side: int) -> int:
    """The cell of a fixed-point coordinate, among `side`."""
    return np.int64(coordinate) * side >> 32  # type: ignore[return-value]


@inlined
def _cloud(coordinate: int, side: int) -> tuple[int, int, int]:
    """A particle's cell, the way to the other cell that its cloud reaches, and that one's share."""
    scaled = np.int64(coordinate) * side >> 32 - _WEIGHT_BITS - 1
    offset = ((scaled & (2 << _WEIGHT_BITS) - 1) + 1 >> 1) - (1 << _WEIGHT_BITS - 1)
    return scaled >> _WEIGHT_BITS + 1, 1 if offset >= 0 else -1, abs(offset)  # type: ignore[return-value]


@inlined
def _share(far: int, other: int) -> int:
    return other if far else (1 << _WEIGHT_BITS) - other


@inlined
def _cell_near(neighbours: Array, oct: int, x: int, y: int, z: int) -> int:
    """The cell at -1 to 2 cells from an oct's lowest corner; negative if there is none."""
    holder: int = neighbours[oct, (x + 2 >> 1) * 9 + (y + 2 >> 1) * 3 + (z + 2 >> 1)]
    return 8 * np.int64(holder) + (x & 1) * 4 + (y & 1) * 2 + (z & 1)  # type: ignore[return-value]


@inlined
def _base_cell(x: int, y: int, z: int, side: int, first: int, planes: int) -> int:
    """A level-0 cell's number, from coordinates up to one box outside; negative if not held."""
    plane = wrapped(wrapped(x, side) - first, side)
    return (plane * side + wrapped(y, side)) * side + wrapped(z, side) if plane < planes else -1


@inlined
def _corner(point: Array, side: int) -> int:
    """Which corner of its oct a particle is in."""
    x, y, z = cell_of(point[0], side), cell_of(point[1], side), cell_of(point[2], side)
    return (x & 1) * 4 + (y & 1) * 2 + (z & 1)


@kernel
def _deposit_on_planes(position: Array, side: int, first: int, planes: int, counts: Array) -> None:
    for row in range(len(position)):
        x, way_x, share_x = _cloud(position[row, 0], side)
        y, way_y, share_y = _cloud(position[row, 1], side)
        z, way_z, share_z = _cloud(position[row, 2], side)
        for i in range(2):
            plane = _base_cell(x + i * way_x, 0, 0, side, first, planes)
            for j in range(2 if plane >= 0 else 0):
                line = plane + wrapped(y + j * way_y, side) * side
                weight = _share(i, share_x) * _share(j, share_y)
                counts[line + z] += weight * _share(0, share_z)
                counts[line + wrapped(z + way_z, side)] += weight * share_z


@kernel
def _number_octs(keys: Array, side: int, first: int, planes: int) -> tuple[Array, Array]:
    """Each level-0 cell's oct, or -1, and each oct's parent."""
    child = np.full(planes * side * side, -1, np.int32)
    parents = keys.copy()
    total = 0
    for key in keys:
        x, y, z = corner_of(key)
        cell = _base_cell(x, y, z, side, first, planes)
        if cell >= 0:
            child[cell] = total
            parents[total] = key
            total += 1
    return child, parents[:total]


@kernel
def _first_neighbours(
    parents: Array, child: Array, side: int, first: int, planes: int, neighbours: Array
) -> None:
    for oct in range(len(parents)):
        x, y, z = corner_of(parents[oct])
        for way in range(27):
            i = x + way // 9 - 1
            j = y + way // 3 % 3 - 1
            k = z + way % 3 - 1
            other = _base_cell(i, j, k, side, first, planes)
            neighbours[oct, way] = child[other] if other >= 0 else -1


@kernel
def _first_cells(
    position: Array, first_row: int, child: Array, side: int, first: int, planes: int
) -> tuple[Array, Array]:
    rows = np.empty(len(position), np.int32)
    cells = np.empty(len(position), np.int64)
    inside = 0
    for row in range(len(position)):
        x, y = cell_of(position[row, 0], side), cell_of(position[row, 1], side)
        cell = _base_cell(x, y, cell_of(position[row, 2], side), side, first, planes)
        if cell >= 0 and child[cell] >= 0:
            rows[inside], cells[inside] = (
                first_row + row,
                8 * child[cell] + _corner(position[row], 2 * side),
            )
            inside += 1
    return rows[:inside], cells[:inside]


@kernel
def _deposit(
    position: Array, rows: Array, cells: Array, side: int, neighbours: Array, counts: Array
) -> None:
    holders = neighbours.reshape(-1)
    for index in range(len(rows)):
        x, way_x, share_x = _cloud(position[rows[index], 0], side)
        y, way_y, share_y = _cloud(position[rows[index], 1], side)
        z, way_z, share_z = _cloud(position[rows[index], 2], side)
        # A cloud reaches another oct along the axes where it leads out of the particle's own.
        out_x, out_y = 9 * (way_x + (x & 1) >> 1), 3 * (way_y + (y & 1) >> 1)
        out_z = way_z + (z & 1) >> 1
        cell = cells[index]
        for i in range(2):
            for j in range(2):
                line = np.uint64(27 * (cell >> 3) + 13 + i * out_x + j * out_y)
                corner = cell & 7 ^ 4 * i + 2 * j
                weight = _share(i, share_x) * _share(j, share_y)
                near = holders[line]
                far = holders[np.uint64(np.int64(line) + out_z)]
                counts[np.uint64(8 * near + 8 + corner)] += weight * _share(0, share_z)
                counts[np.uint64(8 * far + 8 + (corner ^ 1))] += weight * share_z


@inlined
def _cell_beside(neighbours: Array, cell: int, way: int) -> int:
    x = (cell >> 2 & 1) + way // 9
    y = (cell >> 1 & 1) + way // 3 % 3
    z = (cell & 1) + way % 3
    return _cell_near(neighbours, cell >> 3, x - 1, y - 1, z - 1)


@kernel
def _mark_children(keys: Array, octs: Array, neighbours: Array, children: Array) -> None:
    for index in range(len(keys)):
        x, y, z = corner_of(keys[index])
        cell = 8 * octs[index] + (x & 1) * 4 + (y & 1) * 2 + (z & 1)
        is_inside = True
        for way in (0, 2, 6, 8, 18, 20, 24, 26):  # the corners reach every oct that it touches
            is_inside = is_inside and _cell_beside(neighbours, cell, way) >= 0
        if is_inside:
            children[cell] = 0


@kernel
def _neighbours_below(refined: Array, children: Array, neighbours: Array, below: Array) -> None:
    for oct, cell in enumerate(refined):
        x = (cell >> 2 & 1) - 1
        y = (cell >> 1 & 1) - 1
        z = (cell & 1) - 1
        for i in range(3):
            for j in range(3):
                for k in range(3):
                    other = _cell_near(neighbours, cell >> 3, x + i, y + j, z + k)
                    below[oct, 9 * i + 3 * j + k] = children[other]


@kernel
def _descend(
    position: Array, rows: Array, cells: Array, side: int, children: Array
) -> tuple[Array, Array]:
    """The particles of the next level, which are moved to the front of `rows` and `cells`."""
    left = 0
    for index in range(len(rows)):
        oct = children[cells[index]]
        if oct >= 0:
            rows[left], cells[left] = rows[index], 8 * oct + _corner(position[rows[index]], side)
            left += 1
    return rows[:left], cells[:left]
