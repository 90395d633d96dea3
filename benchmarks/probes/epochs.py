"""Time a run's epochs and light cones, under a version with these modules. It prints JSON.

python epochs.py params.toml [section.key=value ...]
"""

import functools
import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import astropy.io.fits  # noqa: F401 - or the first map would be charged for it

import onthefly
from nbody import hooks
from nbody.backends.cpu import CpuBackend
from nbody.gravity.pm import PowerMeter
from nbody.kernels.threads import Threads
from onthefly.products.lightcone import particles

# Timing each part holds the interpreter lock, and so slows a second thread.
_IN_DETAIL = not os.environ.get("ONLY_TOTALS")
# What the cuda backend does on the device instead.
_DEVICE_WORK = (
    *("build_tree", "kernel_density", "rows_above", "rows_sampled", "take", "cell_offsets"),
    *("rows_where", "greatest_length"),
)


class Clock(hooks.BuiltInHook):
    """It comes after the built-in hooks, and waits for their files itself."""

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []
        self.totals: dict[str, Any] = {}
        self._open: set[str] = set()
        self._team: Any = None
        self.waited = 0.0
        self._downloaded = 0
        self.totals["device"], self.totals["trailing"] = Counter(), Counter()
        self._watch(PowerMeter, "read", "power")
        self._watch(particles.LightCone, "on_drift", "cone")
        self._watch(particles.LightCone, "on_step", "cone")
        begin = Threads.__init__

        def note_team(team: Threads, *count: int) -> None:
            begin(team, *count)
            self._team = team if count else self._team  # the others are for inside a task

        Threads.__init__ = note_team  # type: ignore[method-assign,assignment]

    def on_start(self, state: onthefly.State) -> None:
        if _IN_DETAIL:
            self._watch_parts()
        self.on_step(state)

    def on_step(self, state: onthefly.State) -> None:
        self._wait_for_files(state)
        self._started = self._read()

    def on_epoch(self, state: onthefly.State) -> None:
        times = {name: now - self._started[name] for name, now in self._read().items()}
        power = self.totals["power"].pop("all", 0.0)  # it is read inside the step
        self.epochs.append(times | {"files": self._wait_for_files(state), "power": power})

    def _watch_parts(self) -> None:
        from nbody.hook_calls import TrailingHook
        from onthefly.products.halos.kernels import HaloKernels
        from onthefly.products.halos.members import Pool
        from onthefly.products.lightcone.kernels.counting import ConeKernels
        from onthefly.products.matter_power import hooks as matter_power

        for name in _DEVICE_WORK:
            self._watch(CpuBackend, name, "device")
        for name in vars(HaloKernels).keys() - {"alone", "over_batches", "parts_for", "memory"}:
            if not name.startswith("_"):
                self._watch(HaloKernels, name, "device")
        self._watch(Pool, "take", "device")
        self._watch(Pool, "flag_at_home", "device")
        self._watch(matter_power, "count_slice", "device")
        self._watch(ConeKernels, "count", "device")
        for hook in TrailingHook.__subclasses__():  # which have been imported by now
            self._watch(hook, "finish_epoch", "trailing")

    def _wait_for_files(self, state: onthefly.State) -> float:
        started = time.perf_counter()
        state.communicator.write_queue.drain()
        self.waited += (seconds := time.perf_counter() - started)
        return seconds

    def _read(self) -> dict[str, float]:
        if simulator := sys.modules.get("tests.support.gpu.simulator"):
            ledger = simulator.take_ledger()
            self._downloaded += ledger["bytes down pageable"] + ledger["bytes down pinned"]
        return {
            "all": time.perf_counter(),
            "threaded": getattr(self._team, "seconds", 0.0),
            "device": self.totals["device"]["all"],
            "device, threaded": self.totals["device"]["threaded"],
            "trailing": self.totals["trailing"]["all"],
            "trailing, threaded": self.totals["trailing"]["threaded"],
            "downloaded": self._downloaded,
        }

    def _watch(self, owner: Any, name: str, heading: str) -> None:
        total: Any = self.totals.setdefault(heading, Counter())
        method: Callable[..., Any] = getattr(owner, name)

        @functools.wraps(method)
        def timed(*arguments: Any, **named: Any) -> Any:
            if heading in self._open:
                return method(*arguments, **named)
            self._open.add(heading)
            before = self._read()
            result = method(*arguments, **named)
            spent = {key: now - before[key] for key, now in self._read().items()}
            if getattr(self._team, "_depth", 0):  # inside a task, which the team counts at its end
                spent["threaded"] = spent["all"]
            total.update(spent)
            self._open.remove(heading)
            return result

        setattr(owner, name, timed)


if __name__ == "__main__":
    if os.environ.get("AS_IN_A_LARGE_RUN"):
        # There a step's crossings fit in memory, and the model counts waiting for files itself.
        vars(particles)["spool_bytes"] = lambda _: 2**31
        time.perf_counter = time.thread_time
    clock = Clock()
    run = onthefly.simulate(sys.argv[1], [clock], settings=sys.argv[2:], overwrite=True)
    summary = json.loads((run.directory / "summary.json").read_text())
    own = {"epochs": clock.epochs, "waited": clock.waited, "particles": run.box.particle_count}
    print(json.dumps(summary | own | clock.totals))
