"""Where a run's time and a GPU's memory go."""

import time
from collections import Counter
from typing import TYPE_CHECKING, Any, cast

from nbody.errors import StoppedEarly
from nbody.gravity.p3m import Gravity
from nbody.hooks import BuiltInHook, State
from nbody.kernels.timing import Timings

if TYPE_CHECKING:
    from nbody.backends.cuda.device import Device


class DeviceProfile(BuiltInHook):
    """Times the kernels of a run on the cuda backend, which it stops after `most_seconds`.

    Make it just before the run, and give it as the last hook.
    """

    def __init__(self, most_seconds: float) -> None:
        self._made = time.perf_counter()
        self._most_seconds = most_seconds
        self._stepping: Counter[str] = Counter()
        self._peak_bytes = 0
        self.figures: dict[str, Any] = {}
        """As of the last step or epoch. Times are this rank's, and updates are all ranks'."""

    def on_start(self, state: State) -> None:
        self._device = cast("Device", state._backend.memory)
        self._times = self._device.time_kernels()
        self._mark = self._clocks()
        self._start_seconds = self._mark["wall"]

    def watch(self, gravity: Gravity, timings: Timings) -> None:
        self._gravity = gravity
        self._timings = timings
        self._updates_before = gravity.updates

    def on_step(self, state: State) -> None:
        self._stepping.update(
            {name: now - self._mark[name] for name, now in self._clocks().items()}
        )
        self.on_epoch(state)
        if state.communicator.max(self._mark["wall"] > self._most_seconds):
            raise StoppedEarly

    def on_epoch(self, state: State) -> None:
        self._mark = now = self._clocks()
        self._peak_bytes = max(self._peak_bytes, self._device.pool_bytes)
        ranks = state.communicator
        stepping = self._stepping
        updates = int(ranks.sum(self._gravity.updates - self._updates_before))
        by_kernel = sorted(self._times.seconds.items(), key=lambda pair: -pair[1])
        by_phase = sorted(self._timings.host_seconds.items(), key=lambda pair: -pair[1])
        self.figures = {
            "steps": state.step,
            "redshift": state.redshift,
            "updates": updates,
            "seconds": now["wall"],
            "seconds_before_the_first_step": self._start_seconds,
            "seconds_stepping": stepping["wall"],
            "updates_per_second": updates / now["wall"],
            "updates_per_second_stepping": updates / stepping["wall"],
            "gpu_share": now["kernels"] / now["wall"],
            "gpu_share_stepping": stepping["kernels"] / stepping["wall"],
            "device_bytes_per_particle": self._peak_bytes * ranks.size / state.box.particle_count,
            "device_seconds_by_kernel": dict(by_kernel),
            "launches_by_kernel": dict(self._times.launches),
            "host_seconds_by_phase": dict(by_phase),
        }

    def _clocks(self) -> dict[str, float]:
        self._device.synchronize()
        self._times.collect()
        kernels = sum(self._times.seconds.values())
        return {"wall": time.perf_counter() - self._made, "kernels": kernels}
