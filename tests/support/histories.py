"""Feed catalogues to the associator and the cleaner, shared among the ranks."""

import numpy as np

from nbody.kernels.arrays import even_edges, join_rows, offsets_of
from nbody.parallel.ragged import Ragged
from onthefly.products.associations.associator import Associator
from onthefly.products.associations.cleaner import Cleaner, CleaningRules

STEP = 10**12


def follow(communicator, epochs, box_size, **rules):
    """Each epoch's columns. Row r of epoch e has the key e STEP + r.

    An epoch has `N`, `x_L2com`, `subsample_count`, `subsample_pid` and `subsample_density`.
    """

    def make():
        return Associator(communicator, box_size), Cleaner(
            communicator, box_size, CleaningRules(**rules)
        )

    workers, results = make(), []
    for number, epoch in enumerate(epochs):
        first, stop = even_edges(len(epoch["N"]), communicator.size)[communicator.rank :][:2]
        offsets = offsets_of(epoch["subsample_count"])[first : stop + 1]
        keys, rows = number * STEP + np.arange(first, stop), slice(offsets[0], offsets[-1])
        position, sizes = epoch["x_L2com"][first:stop], epoch["N"][first:stop]
        members = {"id": epoch["subsample_pid"][rows], "density": epoch["subsample_density"][rows]}
        heads = {"key": keys, "position": position, "N": sizes}
        associations = workers[0].associate(Ragged(heads, offsets - offsets[0], members), 1.0)
        halos = {"HaloIndex": keys, "N": sizes, "x_L2com": position, "v_L2com": 2 * position}
        halos |= dict.fromkeys(["vcirc_max_L2com", "sigmav3d_L2com"], sizes.astype(np.float32))
        halos |= {"npstartA": offsets[:-1], "npoutA": np.diff(offsets)}
        cleaning = workers[1].clean(-number, halos, associations.columns)
        links = {
            f"link {name}": rows for name, rows in associations.tree_links(communicator).items()
        }
        results.append(
            join_rows(communicator.gather_all(associations.columns | cleaning.columns | links))
        )
        # They are their states: carry on with others, fed from the wrong ranks.
        states = communicator.gather_all([worker.get_state() for worker in workers])
        workers = make()
        for worker, state in zip(workers, states[communicator.rank - 1], strict=True):
            worker.set_state(state)
    return results
