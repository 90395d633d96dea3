"""The hook that finds and writes the FoF groups, with the code of CompaSO's L0."""

import numpy as np

from nbody.box import from_fixed_point
from nbody.hooks import BuiltInHook, State
from nbody.kernels.arrays import Columns, join_rows
from nbody.parallel.hdf5 import write_hdf5
from onthefly.io.columns import datasets_of
from onthefly.io.output import Output
from onthefly.products.fof.schema import GROUP_COLUMNS
from onthefly.products.halos.l0_groups import link_groups
from onthefly.products.halos.members import Pool


class FofFinder(BuiltInHook):
    """`linking_length` is in mean spacings."""

    def __init__(self, output: Output, linking_length: float, fewest: int) -> None:
        self._output = output
        self._linking_length = linking_length
        self._fewest = fewest

    def on_epoch(self, state: State) -> None:
        pool = Pool(state, None)
        arrays = pool.kernels.memory.arrays
        rows = arrays.arange(pool.own_count, dtype=np.int32)
        grouped, offsets = link_groups(state, pool, rows, self._linking_length, self._fewest)
        del rows

        def measure(first: int, stop: int) -> Columns:
            members, edges = grouped.batch(offsets, first, stop)
            position = members.take("position")
            everyone = arrays.ones(len(position), bool)
            sums = members.kernels.sum_halos(position, members.take("velocity"), everyone, edges)
            centres = members.kernels.fetch(position, edges[:-1]) + np.rint(sums.centre).astype(int)
            return {
                "N": np.diff(edges).astype(np.uint32),
                "mass": (np.diff(edges) * state.box.particle_mass).astype(np.float32),
                "position": from_fixed_point(centres.astype(np.uint32), state.box.size, np.float32),
                "velocity": sums.frame.astype(np.float32),
            }

        columns = join_rows(pool.kernels.over_batches(measure, offsets))
        write_hdf5(
            state.communicator,
            self._output.epoch_file("fof", state.redshift),
            datasets_of("Groups", columns, GROUP_COLUMNS),
            self._output.attributes_at(state),
        )
