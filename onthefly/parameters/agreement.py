"""Ranks that work together must have been asked for the same thing."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from nbody.parallel.communicator import AgreedInputError, Communicator


def refuse_disagreement(communicator: Communicator, **arguments: Any) -> None:
    """Refuse arguments that differ between ranks, since only rank 0's would count. Collective."""
    if communicator.size == 1:
        return
    mine = _flat(arguments, "")
    first = communicator.from_first(mine)
    differences = [
        f"{key} is {first.get(key, 'not set')} on rank 0 and {mine.get(key, 'not set')} on rank "
        f"{communicator.rank}"
        for key in first | mine
        if first.get(key) != mine.get(key)
    ]
    for found in filter(None, communicator.gather_all(differences[:1])):
        raise AgreedInputError(
            f"{found[0][:300]}. All ranks share one task, and must give the same arguments; "
            "launch separate tasks separately"
        )


def _flat(value: Any, key: str) -> dict[str, str]:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {key[1:]: repr(os.fspath(value) if isinstance(value, os.PathLike) else value)}
    return {k: v for name, item in value.items() for k, v in _flat(item, f"{key}.{name}").items()}
