"""Ranks that work together must have been asked for the same thing."""

from typing import Any

from nbody.parallel.communicator import AgreedInputError, Communicator
from onthefly.io.provenance import flatten
from onthefly.parameters.reader import as_plain


def refuse_disagreement(communicator: Communicator, **arguments: Any) -> None:
    """Refuse arguments that differ between ranks, since only rank 0's would count. Collective."""
    if communicator.size == 1:
        return
    mine = {key: repr(value) for key, value in flatten(as_plain(arguments))}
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
