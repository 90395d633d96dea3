"""The file of a `ClusteringTable`: numpy's archive of arrays, with its settings as JSON."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.parallel.partial_files import whole_file
from onthefly.galaxies.tabulation.blocks import Key
from onthefly.galaxies.tabulation.cells import Cells
from onthefly.galaxies.tabulation.counting import Between
from onthefly.io.format import FORMAT_VERSION, check_version


class Stored(NamedTuple):
    """A table's settings, the halos that its box should have by size, and its sums."""

    about: dict[str, Any]
    expected: tuple[Array, Array]
    cells: Cells
    blocks: dict[Key, Any]


def write_table(path: Path, table: Stored) -> None:
    """The file is never seen half written."""
    about = table.about | {"format_version": FORMAT_VERSION, "blocks": list(table.blocks)}
    arrays: dict[str, Any] = {"about": json.dumps(about, default=lambda value: value.item())}
    arrays |= {f"cells/{name}": values for name, values in table.cells._asdict().items()}
    arrays |= {"sizes": table.expected[0], "expected": table.expected[1]}
    for number, block in enumerate(table.blocks.values()):
        parts = block._asdict() if isinstance(block, Between) else {"sums": block}
        arrays |= {f"{number}/{name}": values for name, values in parts.items()}
    with whole_file(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def read_table(path: Path) -> Stored:
    """Any other file is an `InputError`."""
    try:
        with path.open("rb") as raw, np.load(raw) as file:
            about = json.loads(file["about"].item())
            check_version(path, about.pop("format_version"))
            blocks = {
                Key(name, part, tuple(one), tuple(other)): (
                    Between(file[f"{n}/excess"], file[f"{n}/totals"])
                    if part == "between"
                    else file[f"{n}/sums"]
                )
                for n, (name, part, one, other) in enumerate(about.pop("blocks"))
            }
            cells = Cells(*(file[f"cells/{name}"] for name in Cells._fields))
            return Stored(about, (file["sizes"], file["expected"]), cells, blocks)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or "not a saved ClusteringTable, or damaged"
        raise InputError(f"{path}: {cause}") from None
