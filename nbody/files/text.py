"""Text as people write it: files from editors and spreadsheets, and sizes."""

import json
import math
from pathlib import Path

from nbody.errors import InputError


def read_text(path: Path, errors: str = "strict", most_bytes: int = 10**6) -> str:
    """The text of a UTF-8 file, or of one with a byte-order mark, with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: such a file may have at most {size_text(most_bytes)}")
    try:
        text = data.decode(json.detect_encoding(data), errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def size_text(size: float) -> str:
    """Bytes in decimal units, to three figures."""
    power = min(6, int(math.log10(max(1, size * 1.0005)) // 3))
    return f"{size / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][power]}"


def duration_text(seconds: float) -> str:
    """As hours:minutes:seconds."""
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02d}:{whole % 60:02d}"
