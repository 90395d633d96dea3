"""Link CompaSO halos from the IDs of only those members that can matter.

A member counts in a link only if it has been a tracer, since an orphan was one too. So in a run
each particle carries a flag that says so, and the other members' IDs need never leave a GPU.
"""

import numpy as np

from nbody.hooks import State
from nbody.kernels.arrays import Array, even_edges, offsets_of
from nbody.queries import Queries
from onthefly.products.halos.hooks import Halos
from onthefly.products.halos.members import WAS_TRACER
from onthefly.products.trees.acacia import Linker, Objects

_LOOK_UPS = 16  # in which a rank's particles are sought, after a resume


class HaloLinker(Linker):
    """The densest members of a halo are its tracers. The methods are collective."""

    _is_exclusive = True
    _has_flagged = False

    def flag_tracers(self, state: State) -> None:
        """Call this after each step. The first time, it flags the tracers and orphans so far."""
        if self._has_flagged:
            return
        self._has_flagged = True
        particles = Queries(state).particles
        if WAS_TRACER not in particles.names:
            particles.add_column(WAS_TRACER, (), np.uint8)
        for table in (self._tracers, self.orphans):
            if not state.communicator.max(len(table.rows["key"])):
                continue
            edges = even_edges(len(particles), _LOOK_UPS).tolist()
            for part in map(slice, edges, edges[1:]):
                found = table.look_up(particles.fetch("id", part), ())[0]
                particles[WAS_TRACER][part] |= particles.memory.upload(found.astype(np.uint8))

    def objects_of(self, state: State, halos: Halos) -> Objects:
        """What `link` takes. The halos' tracers are flagged."""
        kernels = halos.members.kernels
        memory = kernels.memory

        def choose(first: int, stop: int) -> tuple[Array, Array, Array]:
            """Some halos' IDs from the densest down, their counts, and the rows of the tracers."""
            members, offsets = halos.members.batch(halos.offsets, first, stop)
            alone = members.kernels
            ids = members.take("id")
            ranked, is_tracer = alone.rank_members(
                members.take("density"), ids, offsets, self._tracer_count
            )
            tracers = alone.take(members.rows, alone.take(ranked, alone.rows_where(is_tracer)))
            if self._has_flagged:
                was_tracer = alone.take(members.take(WAS_TRACER), ranked).view(bool)
                kept = alone.rows_where(is_tracer | was_tracer)
                ranked = alone.take(ranked, kept)
                offsets = memory.download(np.searchsorted(kept, memory.upload(offsets)))
            return memory.download(alone.take(ids, ranked)), np.diff(offsets), tracers

        batches = kernels.over_batches(choose, halos.offsets)
        ids, counts, tracers = map(np.concatenate, zip(*batches, strict=True))
        del batches
        if self._has_flagged:
            halos.members.pool.flag_at_home(tracers, Queries(state).particles[WAS_TRACER])
        columns = halos.columns
        return Objects(columns["HaloIndex"], offsets_of(counts), ids, None, columns["N"])
