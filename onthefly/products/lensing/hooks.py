"""The hook that writes a cone's lensing maps when the run ends."""

from typing import Any

import numpy as np

from nbody.hooks import BuiltInHook, State
from nbody.kernels.arrays import even_edges
from nbody.parallel.hdf5 import write_hdf5
from onthefly.io.columns import datasets_of
from onthefly.products.context import Context
from onthefly.products.lensing.born import Lenses
from onthefly.products.lensing.contrasts import Contrasts
from onthefly.products.lensing.schema import LENSING_COLUMNS


class LensingMaps(BuiltInHook):
    """Each rank sums its share of the pixels. Then one finds the shear of each source plane."""

    reads_files = True

    def __init__(self, context: Context, number: int) -> None:
        self._context = context
        self._number = number

    def on_finish(self, state: State) -> None:
        communicator = state.communicator
        output = self._context.output
        cone = self._context.parameters.lightcone[self._number]

        def open_shells() -> Contrasts:
            run: Any = self._context.written()
            paths = run.lightcone_maps(self._number)
            return Contrasts(paths, cone.model_dump(), state.box)

        shells = communicator.on_root(open_shells)
        lenses = Lenses(shells, cone.max_redshift, state.cosmology, state.threads.count)
        sources = cone.source_redshifts
        edges = even_edges(12 * cone.nside**2, communicator.size)
        ranks = np.arange(communicator.size)
        pixels = range(*edges[communicator.rank :][:2].tolist())
        for first in range(0, len(sources), communicator.size):
            some = sources[first : first + communicator.size]
            weights = np.array([lenses.weights(np.array([z]), np.ones(1)) for z in some])
            has_source = ranks < len(some)
            kappa = communicator.alltoallv(
                lenses.convergence(weights, pixels).ravel(),
                len(pixels) * has_source,
                np.diff(edges) * has_source[communicator.rank],
            )
            maps = lenses.maps(kappa) if len(kappa) else dict.fromkeys(LENSING_COLUMNS, kappa)
            for owner, redshift in enumerate(some):
                stop = None if owner == communicator.rank else 0
                datasets = datasets_of(
                    "Lensing", {n: maps[n][:stop] for n in maps}, LENSING_COLUMNS
                )
                more = {"SourceRedshift": redshift, "NSIDE": cone.nside, "ORDERING": "RING"}
                path = output.epoch_file(f"lightcone/{self._number}/lensing", redshift)
                write_hdf5(communicator, path, datasets, output.attributes_with(state, **more))
