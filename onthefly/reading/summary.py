"""summary.json, which a run writes when it ends."""

import json
from pathlib import Path
from typing import Any

from nbody.errors import InputError
from nbody.io import read_text


def read_summary(directory: Path) -> dict[str, Any] | None:
    """None if the run has not ended."""
    path = directory / "summary.json"
    if not path.is_file():
        return None
    text = read_text(path, most_bytes=10**7)
    try:
        summary: dict[str, Any] = json.loads(text)
        times = [summary["seconds"], summary["ranks"], *summary["phase_seconds"].values()]
        if not all(0 <= value < 1e12 for value in times) or not summary["seconds"]:
            raise ValueError("a time is out of range")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}); --resume writes it again"
        ) from None
    return summary
