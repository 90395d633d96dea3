"""Tables of numbers as text, at compiled speed, from all ranks into one file."""

import math
from collections.abc import Sequence

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from nbody.parallel.communicator import Communicator
from nbody.parallel.shared_file import SharedFile, as_bytes

_DIGITS = 8
_WIDEST = 22  # bytes of a field
_POWERS = 10.0 ** np.arange(-300, 301)
_SPACE, _NEWLINE, _MINUS, _POINT, _ZERO, _E = b" \n-.0e"
_TITLE, _NAN = as_bytes(b"#tree "), as_bytes(b"nan")


def as_text(
    columns: Sequence[Array], indent: bool = False, ending: bytes = b"", titles: Array | None = None
) -> tuple[Array, Array]:
    """The rows' bytes, with reals to eight figures, and the byte at which each row starts.

    A row whose entry in `titles` is not negative follows a line "#tree" with that number.
    """
    count = len(columns[0])
    is_real = np.array([values.dtype.kind == "f" for values in columns])
    words = np.empty((count, len(columns)), np.int64)
    for index, values in enumerate(columns):
        (words.view(np.float64) if is_real[index] else words)[:, index] = values
    titles = np.full(count, -1) if titles is None else titles
    return _format(words, words.view(np.float64), is_real, indent, as_bytes(ending), titles)


class TextFile:
    """The end of a shared file, to which the ranks add in turn."""

    def __init__(self, ranks: Communicator, file: SharedFile, heading: str) -> None:
        self._ranks = ranks
        self._file = file
        self._length = 0
        self.append(as_bytes(heading.encode() if ranks.rank == 0 else b""))

    def append(self, text: Array) -> int:
        """Add each rank's bytes, and return where this rank's start. Collective."""
        lengths = self._ranks.gather_all(len(text))
        place = self._length + sum(lengths[: self._ranks.rank])
        self._file.write([(place, text)])
        self._length += sum(lengths)
        return place


@kernel
def _format(
    integers: Array, reals: Array, is_real: Array, indent: bool, ending: Array, titles: Array
) -> tuple[Array, Array]:
    count, width = integers.shape
    text = np.empty(count * (_WIDEST * (width + 2) + len(ending)), np.uint8)
    starts = np.empty(count, np.int64)
    place = 0
    for row in range(count):
        if titles[row] >= 0:
            place = _put_integer(text, _put_bytes(text, place, _TITLE), titles[row])
            text[place] = _NEWLINE
            place += 1
        starts[row] = place
        for column in range(width):
            text[place] = _SPACE
            place += 1 if column or indent else 0
            if is_real[column]:
                place = _put_real(text, place, reals[row, column])
            else:
                place = _put_integer(text, place, integers[row, column])
        place = _put_bytes(text, place, ending)
        text[place] = _NEWLINE
        place += 1
    return text[:place], starts


@inlined
def _put_bytes(text: Array, place: int, given: Array) -> int:
    for index in range(len(given)):
        text[place + index] = given[index]
    return place + len(given)


@inlined
def _put_integer(text: Array, place: int, value: int) -> int:
    text[place] = _MINUS
    place += 1 if value < 0 else 0
    rest = np.uint64(abs(value))
    length = 1
    ten = np.uint64(10)
    higher = rest // ten
    while higher:
        higher = higher // ten
        length = length + 1
    for index in range(length - 1, -1, -1):
        text[place + index] = np.uint64(_ZERO) + rest % ten
        rest //= ten
    return place + length


@inlined
def _put_real(text: Array, place: int, value: float) -> int:
    """As -1.25e13, with no zeros at the end and no exponent of 0."""
    size = abs(value)
    if not size < 1e280:
        return _put_bytes(text, place, _NAN)
    if size < 1e-280:
        return _put_integer(text, place, 0)
    text[place] = _MINUS
    place += 1 if value < 0 else 0
    exponent = math.floor(math.log10(size))
    digits = int(size * _POWERS[300 + _DIGITS - 1 - exponent] + 0.5)
    if digits >= 10**_DIGITS:
        digits = digits // 10
        exponent = exponent + 1
    end = _put_integer(text, place + 1, digits)
    text[place] = text[place + 1]
    text[place + 1] = _POINT
    while text[end - 1] == _ZERO:
        end -= 1
    end -= 1 if text[end - 1] == _POINT else 0
    text[end] = _E
    return _put_integer(text, end + 1, exponent) if exponent else end
