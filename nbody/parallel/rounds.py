"""Cut a rank's messages into rounds, so that the buffers which they pass through stay small.

No rank needs to know what the others send. A message is cut into pieces by its own size, which both
ends know. Ranks i and j take their turn at (i + j) mod size, and swap their first pieces, then
their second, and so on. All ranks thus go through their swaps in one global order. The earliest
unfinished swap has been begun at both its ends, however each has grouped its own, so none can hang.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from nbody.kernels.memory import RoundLimits


class Piece(NamedTuple):
    """Some items of the message that has the number `message` in a rank's list."""

    peer: int
    message: int
    items: slice

    @property
    def length(self) -> int:
        """The number of items."""
        return int(self.items.stop - self.items.start)


class Round(NamedTuple):
    """The pieces that travel at once."""

    leaving: list[Piece]
    arriving: list[Piece]


def peers_in_turn(rank: int, size: int) -> list[int]:
    """The other ranks, in the order in which this one swaps with them."""
    return [peer for turn in range(size) if (peer := (turn - rank) % size) != rank]


def plan_rounds(
    rank: int,
    size: int,
    leaving: Sequence[tuple[int, int]],
    arriving: Sequence[tuple[int, int]],
    item_bytes: int,
    limits: RoundLimits,
) -> list[Round]:
    """One rank's rounds.

    Parameters
    ----------
    rank, size
        This rank, and how many there are.
    leaving, arriving
        The other rank and the number of items of each message. Between two ranks, messages pair
        off in order.
    item_bytes
        The size of an item, which is never split.
    limits
        The same on all ranks.

    Returns
    -------
    list of Round
        None holds more than `limits.most_bytes` either way, unless one item does.
    """
    least, most = (max(1, n // item_bytes) for n in (limits.least_bytes, limits.most_bytes))

    def cut(messages: Sequence[tuple[int, int]]) -> dict[int, list[Piece]]:
        pieces = defaultdict(list)
        for index, (peer, length) in enumerate(messages):
            # With few peers, a pipeline needs several pieces of each message.
            wanted = min(-(-length // least), -(-limits.rounds // (size - 1)))
            parts = max(wanted, -(-length // most))
            for part in range(parts):
                items = slice(length * part // parts, length * (part + 1) // parts)
                pieces[peer].append(Piece(peer, index, items))
        return pieces

    total = max(sum(length for _, length in side) for side in (leaving, arriving))
    room = min(max(least, -(-total // limits.rounds)), most)
    out, back = cut(leaving), cut(arriving)
    rounds: list[Round] = []
    filled = [0, 0]
    for peer in peers_in_turn(rank, size):
        for swap in zip_longest(out.get(peer, ()), back.get(peer, ())):
            lengths = [piece.length if piece else 0 for piece in swap]
            filled = [before + more for before, more in zip(filled, lengths, strict=True)]
            if not rounds or max(filled) > room:
                rounds.append(Round([], []))
                filled = lengths
            for side, piece in zip(rounds[-1], swap, strict=True):
                side += [piece] if piece else []
    return rounds
