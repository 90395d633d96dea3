"""The head of an HDF5 file: all that it holds besides its datasets' rows, which follow it.

It is made in memory, since HDF5 can crash after a write to a full disk. h5py is slow to make a
column (see docs/figures.md), and every epoch has the same hundred. So it describes them once, with
one value and no storage, and each file's shapes and addresses are then filled in. Those are plain
64-bit numbers in the earliest version of the format, which has no checksums (HDF5 File Format
Specification 3.0, sections II.A, IV.A.1.a, IV.A.2.b and IV.A.2.i).
"""

import functools
import io
import math
import pickle
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from nbody.kernels.arrays import Array

_ALIGNMENT = 16  # bytes, so that a mapped column can be read in place
_VERSIONS = "earliest", "latest"
_NO_ADDRESS = 2**64 - 1
_FILE_LENGTH_AT = 40
_DATASPACE, _LAYOUT, _CONTINUATION = 1, 8, 16  # types of a header's messages
_ONE, _TWO = struct.Struct("<Q"), struct.Struct("<QQ")
_TEXT = h5py.string_dtype()
_TEXT_TYPE = h5py.h5t.py_create(_TEXT, logical=True)
_TEXT_IN_MEMORY = h5py.h5t.py_create(_TEXT)
_NUMBERS: dict[Any, Any] = {
    np.dtype(kind): h5py.h5t.py_create(np.dtype(kind)) for kind in (np.int64, np.float64)
}
_SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)

Attributes = Mapping[str, Mapping[str, Any]]
"""HDF5 attributes, by the path of their group."""


class DatasetShape(NamedTuple):
    """A dataset that is yet to be written: an array of none of its rows, and how many it has."""

    empty: Array
    length: int
    attributes: Mapping[str, Any]

    @property
    def width(self) -> int:
        """The bytes of a row."""
        return self.empty.itemsize * math.prod(self.empty.shape[1:])


class _Blanks(NamedTuple):
    """Where a dataset's numbers are in the head."""

    shape: int  # the present one, then the greatest
    storage: int  # its address, then its size


def lay_out(
    columns: Mapping[str, DatasetShape], attributes: Attributes
) -> tuple[dict[str, int], int, list[tuple[int, Array]]]:
    """Where the datasets start, the file's length, and the places and bytes of all else."""
    kinds = [(n, c.empty.dtype, c.empty.ndim, dict(c.attributes)) for n, c in columns.items()]
    template, blanks = _template(_pickled(kinds))
    with h5py.File(buffer := io.BytesIO(template), "r+", libver=_VERSIONS) as file:
        for group, values in attributes.items():
            _describe(file.require_group(group), values)
    head = bytearray(buffer.getvalue())
    addresses = dict.fromkeys(columns, 0)
    end = len(head)
    rest = []
    _fill(head, _FILE_LENGTH_AT, _ONE.pack(end), _ONE.pack(end))
    for (name, column), own in zip(columns.items(), blanks, strict=True):
        shapes = 2 * (column.length, *column.empty.shape[1:])
        _fill(head, own.shape, _ONE.pack(1) * len(shapes), b"".join(map(_ONE.pack, shapes)))
        address = _NO_ADDRESS
        size = column.length * column.width
        if size:
            rest.append((end, np.zeros(-end % _ALIGNMENT, np.uint8)))
            address = addresses[name] = end + -end % _ALIGNMENT
            end = address + size
        blank = _TWO.pack(_NO_ADDRESS, column.empty.itemsize)
        _fill(head, own.storage, blank, _TWO.pack(address, size))
    _ONE.pack_into(head, _FILE_LENGTH_AT, end)
    return addresses, end, [(0, np.frombuffer(head, np.uint8)), *rest]


def _pickled(value: Any) -> bytes:
    """Equal values give equal bytes, whether or not their parts are the same objects."""
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True
    pickler.dump(value)
    return buffer.getvalue()


@functools.lru_cache(32)
def _template(pickled_kinds: bytes) -> tuple[bytes, list[_Blanks]]:
    buffer = io.BytesIO()
    headers = []
    with h5py.File(buffer, "w", libver=_VERSIONS) as file:
        for name, dtype, axes, attributes in pickle.loads(pickled_kinds):
            dataset = file.create_dataset(name, (1,) * axes, dtype, track_times=False)
            _describe(dataset, attributes)
            headers.append(h5py.h5o.get_info(dataset.id).addr)
    template = buffer.getvalue()
    return template, [_blanks_of(template, header) for header in headers]


def _describe(item: h5py.HLObject, attributes: Mapping[str, Any]) -> None:
    """Text and plain numbers go through h5py's low level, which is several times faster."""
    for key, value in attributes.items():
        if isinstance(value, str):
            attribute = h5py.h5a.create(item.id, key.encode(), _TEXT_TYPE, _SCALAR)
            attribute.write(np.array(value, _TEXT), mtype=_TEXT_IN_MEMORY)
        elif kind := _NUMBERS.get(np.asarray(value).dtype if np.isscalar(value) else None):
            h5py.h5a.create(item.id, key.encode(), kind, _SCALAR).write(np.array(value), mtype=kind)
        else:
            item.attrs[key] = value


def _blanks_of(template: bytes, header: int) -> _Blanks:
    """Go through the messages of the dataset's header, which may be in several chunks."""
    version, length = struct.unpack_from("<B7xI", template, header)
    if version != 1:
        raise _unknown_format()
    chunks = [(header + 16, length)]
    messages = {}
    while chunks:
        place, length = chunks.pop()
        end = place + length
        while place < end:
            kind, size = struct.unpack_from("<HH", template, place)
            messages[kind] = place + 8
            place = place + 8 + size
            if kind == _CONTINUATION:
                chunks.append(_TWO.unpack_from(template, messages[kind]))
    space, layout = messages[_DATASPACE], messages[_LAYOUT]
    version, _, has_greatest = template[space : space + 3]
    if (version, has_greatest, *template[layout : layout + 2]) != (1, 1, 3, 1):
        raise _unknown_format()
    return _Blanks(space + 8, layout + 2)


def _fill(head: bytearray, place: int, blank: bytes, value: bytes) -> None:
    if head[place : place + len(blank)] != blank:
        raise _unknown_format()
    head[place : place + len(blank)] = value


def _unknown_format() -> RuntimeError:
    return RuntimeError(f"HDF5 {h5py.version.hdf5_version} lays files out in an unknown way")
