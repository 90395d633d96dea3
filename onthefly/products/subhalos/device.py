"""`binding.bind` on a GPU: each pass takes all the objects that have not settled, in tiles."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from nbody.backends.interface import Backend
from nbody.hardware.trials import Finish, Trials
from nbody.kernels.arrays import Array, offsets_of
from onthefly.products.subhalos.binding import (
    MOST_SOURCES,
    REFINED,
    SETTLED,
    Binder,
    BindingRules,
    Bound,
)


def binder_for(backend: Backend, position: Array, velocity: Array, rules: BindingRules) -> Binder:
    """The one that works on this back end, for particles that are on the host."""
    if backend.name == "cuda":
        return DeviceBinder(backend, position, velocity, rules)
    return Binder(position, velocity, rules, backend.threads)


class DeviceBinder(Binder):
    """Launches the kernels of binding.cu."""

    def __init__(
        self, backend: Backend, position: Array, velocity: Array, rules: BindingRules
    ) -> None:
        super().__init__(position, velocity, rules, backend.threads)
        self._gpu = backend.cuda_kernels(Path(__file__).with_name("binding.cu"))
        self._memory = backend.memory
        self._uploaded = self._memory.upload(position), self._memory.upload(velocity)

    def bind(self, rows: Array, offsets: Array, trusted: Array) -> Bound:
        empty = self._memory.arrays.empty
        count = len(rows)
        starts = offsets[:-1]
        objects = SimpleNamespace(
            gravity=self.rules.gravity,
            hubble=self.rules.hubble,
            offsets=self._integers(offsets),
            alive=None,
            frames=None,
            points=empty((count, 6), np.float32),
            order=empty(count, np.int32),
            removed_in=empty(count, np.int32),
            is_source=empty(count, bool),
            binding=empty(count, np.float32),
            energy=empty(count, np.float32),
        )
        whole = self._gpu.tiles(starts, offsets[1:])
        whole.run("lay_out_points", objects, self._integers(rows), *self._uploaded, self.rules.unit)
        sizes, weights = self._remove_unbound(objects, offsets, trusted)
        self._sort_by_energy(objects, whole, sizes)
        is_refined = (weights > 1) & (sizes > 0)
        if is_refined.any():
            self._refine(objects, starts, sizes, np.flatnonzero(is_refined))
            self._sort_by_energy(objects, whole, np.minimum(sizes, REFINED) * is_refined)
        frames = self._memory.download(objects.frames)
        velocities = frames[:, 3:6] / np.maximum(frames[:, 6:], 1)
        return Bound(sizes, velocities, self._memory.download(objects.order))

    def _remove_unbound(self, objects: Any, offsets: Array, trusted: Array) -> tuple[Array, Array]:
        """Returns the bound counts, and the weight of each object's last sample."""
        gpu = self._gpu
        memory = self._memory
        arrays = memory.arrays
        starts = offsets[:-1]
        alive = np.diff(offsets)
        sampled_from = 2 * alive + 1
        room = offsets_of(np.minimum(alive, MOST_SOURCES))
        sample = SimpleNamespace(
            starts=self._integers(room), points=arrays.empty(int(room[-1]), np.int32)
        )
        sizes = arrays.empty(len(alive), np.int32)
        objects.frames = gpu.tiles(starts, starts + trusted).sums("sum_frames", 7, objects)
        is_open = np.ones(len(alive), bool)
        number = 0
        while is_open.any():
            is_new = is_open & (2 * alive < sampled_from)
            sampled_from[is_new] = alive[is_new]
            sources = np.minimum(sampled_from, MOST_SOURCES)
            weights = sampled_from / sources
            objects.alive = self._integers(alive)
            sample.counts = self._integers(sources)
            sample.wanted = self._integers(np.where(is_new, 0, number))
            sample.weights = memory.upload(weights)
            sample.softenings = memory.upload(self.rules.softening * np.cbrt(weights))
            number += 1
            gpu.tiles(starts, starts + alive * is_new).run("draw_sample", objects, sample)
            tiles = gpu.tiles(starts, starts + alive * is_open)
            is_kept = arrays.zeros(len(objects.order), np.int32)
            tiles.run("find_energies", objects, sample, is_kept)
            order = objects.order.copy()
            tiles.run(
                "remove_unbound",
                objects,
                arrays.cumsum(is_kept, dtype=np.int32),
                number,
                order,
                sizes,
            )
            objects.order = order
            kept = memory.download(sizes).astype(np.int64)
            kept[kept < self.rules.fewest] = 0
            is_open &= (kept > 0) & (kept < SETTLED * alive)
            alive = kept
            objects.frames = gpu.tiles(starts, starts + alive).sums("sum_frames", 7, objects)
        return alive, weights

    def _sort_by_energy(self, objects: Any, tiles: Any, counts: Array) -> None:
        keys = self._memory.arrays.empty(len(objects.order), np.int64)
        tiles.run("energy_keys", objects, self._integers(counts), keys)
        with self._memory.waiting(), self._gpu.timed("CuPy's sort"):
            objects.order = objects.order.take(keys.argsort(), axis=0)

    def _refine(self, objects: Any, starts: Array, sizes: Array, chosen: Array) -> None:
        """The energies of the most bound, by the pull of all."""
        softening = self.rules.softening
        tiles = self._gpu.tiles(starts[chosen], (starts + sizes)[chosen], chosen, MOST_SOURCES)
        depths = tiles.sums("sum_core_depths", REFINED, objects, softening**2)
        self._gpu.for_each(
            depths.size,
            "refine_energies",
            objects,
            self._integers(chosen),
            len(chosen),
            depths,
            softening,
        )

    def _integers(self, values: Array) -> Array:
        return self._memory.upload(values.astype(np.int32))


class BindingTrials(Trials):
    """The CPU's reciprocal roots are rough, so a few marginal particles may differ."""

    tolerances: ClassVar = {"unbinding": 1e-2}

    def unbinding(self) -> Finish:
        """Balls of three sizes, whose speeds leave about a third unbound."""
        rng = np.random.default_rng(0)
        sizes = np.array([60, 700, max(2500, self._count // 4)])
        offsets = offsets_of(sizes)
        position = (2**24 * rng.normal(size=(offsets[-1], 3))).astype(np.int32).view(np.uint32)
        speeds = 0.45 * np.sqrt(np.repeat(sizes, sizes))[:, None]
        velocity = (100 + speeds * rng.normal(size=position.shape)).astype(np.float32)
        rules = BindingRules(1.0, 0.1, 0.05, 2.0**-24, 10, False)
        binder = binder_for(self._backend, position, velocity, rules)

        def finish() -> tuple[Array, ...]:
            bound = binder.bind(np.arange(offsets[-1]), offsets, sizes // 2)
            return bound.sizes, bound.velocities

        return finish
