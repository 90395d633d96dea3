"""Every rank's plan of rounds, played against the others'."""

import numpy as np
import pytest

from nbody.kernels.memory import RoundLimits
from nbody.parallel.rounds import plan_rounds


def between(rounds, side, peer):
    """The round of each piece that goes to a peer, or comes from it, and the piece."""
    return [
        (n, piece) for n, each in enumerate(rounds) for piece in each[side] if piece.peer == peer
    ]


@pytest.mark.parametrize("seed", range(40))
def test_pieces_pair_off_cover_their_messages_fit_and_never_hang(seed):
    rng = np.random.default_rng(seed)
    size, limits = int(rng.integers(2, 9)), RoundLimits(int(rng.integers(1, 9)), 40, 400)
    ranks = range(size)
    lengths = {
        (i, j): rng.choice([1, 3, 50, 700], rng.integers(0, 3)).tolist() * (i != j)
        for i in ranks
        for j in ranks
    }
    leaving = [[(j, n) for j in ranks for n in lengths[i, j]] for i in ranks]
    arriving = [[(i, n) for i in ranks for n in lengths[i, j]] for j in ranks]
    plans = [plan_rounds(r, size, leaving[r], arriving[r], 4, limits) for r in ranks]

    needs = [[[] for _ in plan] for plan in plans]  # the others' rounds that each must meet
    for (i, j), sent in lengths.items():
        out, back = between(plans[i], 0, j), between(plans[j], 1, i)
        assert [piece.items for _, piece in out] == [piece.items for _, piece in back]
        items = [n for _, piece in out for n in range(piece.items.start, piece.items.stop)]
        assert items == [n for length in sent for n in range(length)]
        for (mine, _), (theirs, _) in zip(out, back, strict=True):
            needs[i][mine].append((j, theirs))
            needs[j][theirs].append((i, mine))
    for each in (each for plan in plans for each in plan):
        assert max(4 * sum(piece.length for piece in side) for side in each) <= limits.most_bytes

    # A rank begins a round when its last has ended, which needs the others to have begun theirs.
    ended = [0] * size
    while can_end := [
        r
        for r in ranks
        if needs[r][ended[r] :] and all(ended[p] >= n for p, n in needs[r][ended[r]])
    ]:
        ended[can_end[0]] += 1
    assert ended == [len(plan) for plan in plans]
