"""What a format says of the files that it has made."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple


class Exported(NamedTuple):
    """`read_together` are patterns of the files that its readers would take for one export.

    Epochs may be added to some exports. Such a one keeps a file named `record`, from which
    `if_of_another_run` gives more patterns, or none.
    """

    notes: list[str]
    read_together: Sequence[str]
    record: str | None = None
    if_of_another_run: Callable[[Path], list[str]] = lambda _: []
