"""Send messages between simulated GPUs under each order of the streams, with a wait taken out.

    mpirun -n 3 python -m tests.support.gpu.messages ["a statement of staging.py" ...]

Prints JSON: for no statement and then each, under how many orders the messages went wrong.
"""

import inspect
import json
import sys

import numpy as np

from nbody.backends.cuda import device, staging
from nbody.kernels.memory import RoundLimits
from nbody.parallel.communicator import world
from nbody.parallel.rounds import peers_in_turn
from tests.support.gpu import simulator

_ROWS, _WIDTH = 24, 64


def values(sender, receiver, seed):
    return np.random.default_rng([sender, receiver, seed]).random((_ROWS, _WIDTH), np.float32)


def arrive(memory, seed):
    """Kernels that are still queued write what leaves, and read what arrives."""
    ranks = world()
    peers = peers_in_turn(ranks.rank, ranks.size)
    outgoing = np.concatenate([values(ranks.rank, peer, seed) for peer in peers])
    expected = np.concatenate([values(peer, ranks.rank, seed) for peer in peers])

    leaving, arriving = memory.upload(outgoing) * 2, memory.arrays.zeros(expected.shape, np.float32)
    sides = (
        [*zip(peers, memory.arrays.split(x, len(peers)), strict=True)] for x in (leaving, arriving)
    )
    ranks.transfer(*sides, memory)
    transferred = memory.download(arriving / 2)

    table = memory.upload(outgoing) * 2
    ranks.swap_rows(table, memory.upload(np.arange(len(table))), np.full(ranks.size, _ROWS), memory)
    swapped = memory.download(table / 2)
    return np.array_equal(transferred, expected) and np.array_equal(swapped, expected)


def failures_without(statement):
    text = inspect.getsource(staging)
    assert not statement or text.count(statement) == 1, statement
    exec(text.replace(statement, "pass") if statement else text, edited := {})
    vars(device).update({name: edited[name] for name in ("Bus", "Direct", "ThroughHost")})
    failures = 0
    for is_aware in (False, True):
        memory = device.Device(0, is_aware)
        memory.round_limits = RoundLimits(8, 2**9, 2**10)
        for eager in simulator.EAGER:
            simulator.set_eager(eager)
            seed = [int(is_aware), simulator.EAGER.index(eager), len(statement)]
            sound = [arrive(memory, hash((*seed, turn)) % 2**32) for turn in range(2)]
            failures += not all(world().gather_all(all(sound)))
            simulator.take_ledger()
    return failures


if __name__ == "__main__":
    found = [failures_without(statement) for statement in ("", *sys.argv[1:])]
    if world().rank == 0:
        print(json.dumps(found))
