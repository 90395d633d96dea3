"""Go down an octree with the particles inside it, holding one level at a time.

A cell is named by a key of its coordinates on its own level. Counts are cloud-in-cell, from the
particles inside the level, and are summed in integers so that their order does not matter.
"""

import numpy as np

from nbody.arrays import Array, read_only
from nbody.box import wrapped
from nbody.compilation import inlined, kernel
from nbody.hashing import rows_of

KEY_BITS = 21
"""For each of x, y and z."""

_WEIGHT_BITS = 11  # along each axis of a cloud
ONE = 1 << 3 * _WEIGHT_BITS
"""The count of one particle."""

_AXIS = (1 << KEY_BITS) - 1
_LOWEST_BITS = 1 << 2 * KEY_BITS | 1 << KEY_BITS | 1
_CORNERS = np.array([i << 2 * KEY_BITS | j << KEY_BITS | k for i, j, k in np.ndindex(2, 2, 2)])


class Descent:
    """Level 0 is whole `planes` of cells. Below it, cell 8 o + c is corner c of oct o."""

    def __init__(self, position: Array, side: int, planes: range) -> None:
        self._position = read_only(position)
        self._side, self._depth = side, 0
        self._planes = planes.start % side, len(planes)
        self._parents = np.empty(0, np.int64)  # the key of the cell that each oct refines
        self._neighbours = np.empty((0, 27), np.int32)
        self.rows = self.cells = np.empty(0, np.int32)
        """The particles inside this level, below level 0, and the cell of each."""

    def counts(self) -> Array:
        """Each cell's count, in units of 1/`ONE`."""
        if self._depth == 0:
            return _deposit_on_planes(self._position, self._side, *self._planes)
        side = self._side << self._depth
        return _deposit(self._position, self.rows, self.cells, side, self._neighbours)

    def keys_of(self, cells: Array) -> Array:
        """The keys of some cells."""
        if self._depth:
            return self._parents[cells >> 3] << 1 | _CORNERS[cells & 7]  # type: ignore[no-any-return]
        side = self._side
        x, y, z = (self._planes[0] + cells // side**2) % side, cells // side % side, cells % side
        return (x << KEY_BITS | y) << KEY_BITS | z  # type: ignore[no-any-return]

    def split(self, keys: Array) -> None:
        """Refine these cells, and go down to the level that they make."""
        if self._depth:
            self.go_down(self.children_of(keys))
            return
        self._parents, self._neighbours, self.rows, self.cells = _first_level(
            self._position, keys, self._side, *self._planes
        )
        self._depth = 1

    def children_of(self, keys: Array) -> Array:
        """Below level 0: each cell's oct, or -1, if those with these keys are refined.

        A cell at the edge of its level is not, or leaves two levels apart would touch.
        """
        octs = rows_of(read_only(self._parents), read_only(_halved(keys)))
        return _number_children(keys, octs, self._neighbours)

    def go_down(self, children: Array) -> None:
        """Move to the level of these octs."""
        refined = np.flatnonzero(children >= 0)
        self._parents = self.keys_of(refined)
        self._neighbours = _neighbours_below(refined, children, self._neighbours)
        self._depth += 1
        side = self._side << self._depth
        left = _descend(self._position, self.rows, self.cells, side, children)
        self.rows, self.cells = self.rows[:left], self.cells[:left]


def parents_of(keys: Array) -> Array:
    """The cells of the level above that hold these."""
    return _distinct(_halved(keys))


def padded(keys: Array, side: int) -> Array:
    """These cells, and all that touch them, on a level of `side` cells per side."""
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
def _deposit_on_planes(position: Array, side: int, first: int, planes: int) -> Array:
    counts = np.zeros(planes * side * side, np.int64)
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
    return counts


@kernel
def _first_level(
    position: Array, keys: Array, side: int, first: int, planes: int
) -> tuple[Array, Array, Array, Array]:
    """The parents and neighbours of level 1's octs, and its particles' rows and cells."""
    child, parents, total = np.full(planes * side * side, -1, np.int32), keys.copy(), 0
    for key in keys:
        x, y, z = corner_of(key)
        cell = _base_cell(x, y, z, side, first, planes)
        if cell >= 0:
            child[cell], parents[total] = total, key
            total += 1
    neighbours = np.empty((total, 27), np.int32)
    for oct in range(total):
        x, y, z = corner_of(parents[oct])
        for way in range(27):
            i, j, k = x + way // 9 - 1, y + way // 3 % 3 - 1, z + way % 3 - 1
            other = _base_cell(i, j, k, side, first, planes)
            neighbours[oct, way] = child[other] if other >= 0 else -1
    rows, cells, inside = np.empty(len(position), np.int32), np.empty(len(position), np.int64), 0
    for row in range(len(position)):
        x, y = cell_of(position[row, 0], side), cell_of(position[row, 1], side)
        cell = _base_cell(x, y, cell_of(position[row, 2], side), side, first, planes)
        if cell >= 0 and child[cell] >= 0:
            rows[inside], cells[inside] = row, 8 * child[cell] + _corner(position[row], 2 * side)
            inside += 1
    return parents[:total], neighbours, rows[:inside], cells[:inside]


@kernel
def _deposit(position: Array, rows: Array, cells: Array, side: int, neighbours: Array) -> Array:
    counts = np.zeros(8 + 8 * len(neighbours), np.int64)  # the first 8 take what falls outside
    holders = neighbours.reshape(-1)
    for index in range(len(rows)):
        x, way_x, share_x = _cloud(position[rows[index], 0], side)
        y, way_y, share_y = _cloud(position[rows[index], 1], side)
        z, way_z, share_z = _cloud(position[rows[index], 2], side)
        # A cloud reaches another oct along the axes where it leads out of the particle's own.
        out_x, out_y = 9 * (way_x + (x & 1) >> 1), 3 * (way_y + (y & 1) >> 1)
        out_z, cell = way_z + (z & 1) >> 1, cells[index]
        for i in range(2):
            for j in range(2):
                line = np.uint64(27 * (cell >> 3) + 13 + i * out_x + j * out_y)
                corner, weight = cell & 7 ^ 4 * i + 2 * j, _share(i, share_x) * _share(j, share_y)
                near, far = holders[line], holders[np.uint64(np.int64(line) + out_z)]
                counts[np.uint64(8 * near + 8 + corner)] += weight * _share(0, share_z)
                counts[np.uint64(8 * far + 8 + (corner ^ 1))] += weight * share_z
    return counts[8:]


@inlined
def _cell_beside(neighbours: Array, cell: int, way: int) -> int:
    x, y, z = (cell >> 2 & 1) + way // 9, (cell >> 1 & 1) + way // 3 % 3, (cell & 1) + way % 3
    return _cell_near(neighbours, cell >> 3, x - 1, y - 1, z - 1)


@kernel
def _number_children(keys: Array, octs: Array, neighbours: Array) -> Array:
    children, total = np.full(8 * len(neighbours), -1, np.int32), 0
    for index in range(len(keys)):
        x, y, z = corner_of(keys[index])
        cell, is_inside = 8 * octs[index] + (x & 1) * 4 + (y & 1) * 2 + (z & 1), octs[index] >= 0
        for way in (0, 2, 6, 8, 18, 20, 24, 26):  # the corners reach every oct that it touches
            is_inside = is_inside and _cell_beside(neighbours, cell, way) >= 0
        if is_inside:
            children[cell] = 0
    for cell in range(len(children)):
        if children[cell] == 0:
            children[cell] = total
            total += 1
    return children


@kernel
def _neighbours_below(refined: Array, children: Array, neighbours: Array) -> Array:
    below = np.empty((len(refined), 27), np.int32)
    for oct, cell in enumerate(refined):
        x, y, z = (cell >> 2 & 1) - 1, (cell >> 1 & 1) - 1, (cell & 1) - 1
        for i in range(3):
            for j in range(3):
                for k in range(3):
                    other = _cell_near(neighbours, cell >> 3, x + i, y + j, z + k)
                    below[oct, 9 * i + 3 * j + k] = children[other]
    return below


@kernel
def _descend(position: Array, rows: Array, cells: Array, side: int, children: Array) -> int:
    """Keep at the front of `rows` and `cells` the particles of the next level. Returns how many."""
    left = 0
    for index in range(len(rows)):
        oct = children[cells[index]]
        if oct >= 0:
            rows[left], cells[left] = rows[index], 8 * oct + _corner(position[rows[index]], side)
            left += 1
    return left
