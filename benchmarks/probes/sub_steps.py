"""The host's median seconds in a `cuda` sub-step, on the tests' stand-in for CuPy.

    mpirun -n 2 python sub_steps.py params.toml [section.key=value ...]

The clock stops inside the stand-in, which does the device's work, and inside MPI.
"""

import contextlib
import functools
import json
import statistics
import sys
import time
from collections.abc import Callable
from types import FunctionType
from typing import Any

import cupy

import onthefly
from nbody.parallel.communicator import Communicator, world

_SUB_STEPS = 5


class HostClock(onthefly.Hook):
    """Reads the clock at each drift, and stops the run after a few."""

    def __init__(self) -> None:
        self.spans: list[float] = []
        self._last, self._left_out, self._depth = (0, 0.0), 0.0, 0
        for owner in (cupy, cupy.fft, cupy.ndarray, cupy.RawKernel):
            for name, member in list(vars(owner).items()):
                if isinstance(member, FunctionType):
                    setattr(owner, name, self._untimed(member))
        Communicator._wait = self._untimed(Communicator._wait)  # type: ignore[method-assign]

    def on_drift(self, drift: onthefly.Drift) -> None:
        now = time.thread_time() - self._left_out
        if self._last[0] == drift.step:
            self.spans.append(now - self._last[1])
        if len(self.spans) == _SUB_STEPS:
            raise onthefly.StoppedEarly
        self._last = drift.step, now

    def _untimed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def untimed(*arguments: Any, **named: Any) -> Any:
            started, self._depth = time.thread_time(), self._depth + 1
            result = function(*arguments, **named)
            self._depth -= 1
            self._left_out += 0 if self._depth else time.thread_time() - started
            return result

        return untimed


if __name__ == "__main__":
    clock = HostClock()
    with contextlib.suppress(onthefly.StoppedEarly):
        onthefly.simulate(sys.argv[1], [clock], settings=sys.argv[2:], overwrite=True)
    seconds = max(world().gather_all(statistics.median(clock.spans)))
    if world().rank == 0:
        print(json.dumps({"seconds": seconds}))
