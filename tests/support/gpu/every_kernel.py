"""Launch each of our kernels on the simulator, on few particles. Prints their names."""

import numpy as np

from nbody.backends.interface import Ghosts, ShortRange
from nbody.force_split import ForceSplit
from nbody.hardware.choice import choose_backend
from nbody.hardware.trials import sample_positions
from nbody.kernels.cells import CellWindow
from nbody.parallel.communicator import Communicator
from onthefly.cli.selftest import all_trials
from tests.support.gpu import simulator
from tests.support.gpu.sources import EVERYTHING


def crowd_beside_ghosts(gpu):
    """A cell that is sorted by the largest block, and a slab whose ghosts join later."""
    rng, upload = np.random.default_rng(0), gpu.memory.upload
    own, beside = (rng.integers(0, 2**29, (count, 3), dtype=np.uint32) for count in (1100, 90))
    beside[:, 0] += 2**30
    ghosts, targets = Ghosts(90, range(2, 2), lambda: upload(beside)), upload(np.arange(1100) < 9)
    ids, window = upload(np.arange(1100, dtype=np.uint64)), CellWindow.around(0, 1, 4)
    tree = gpu.build_tree(upload(own), ids, targets, window, ghosts)
    law = ShortRange(0.05, ForceSplit(4.0).mesh_part, 0.2, True, 1.0)
    gpu.pair_force(tree, targets, law, upload(np.zeros((1100, 3), np.float32)))


if __name__ == "__main__":
    gpu = choose_backend(Communicator(), "cuda", 1, checked=False).backend
    for suite in all_trials():
        trials = suite(gpu, sample_positions(9))
        for name in sorted(suite.tolerances.keys() - {"whole_force", "interactions_counted"}):
            getattr(trials, name)()()
    crowd_beside_ghosts(gpu)
    table, places = (
        gpu.memory.arrays.zeros((4, 300), np.float32),
        gpu.memory.upload(np.array([3, 1])),
    )
    gpu.memory.unpack_lines(table, places, gpu.memory.pack_lines(table, places))
    ledger = simulator.take_ledger()
    print(*(name for name in EVERYTHING.kernels if ledger[f"launches of {name}"]))
