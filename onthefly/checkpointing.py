"""When to write a checkpoint, and when to stop."""

import signal
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from nbody.checkpoint import write_checkpoint
from nbody.errors import StoppedEarly
from nbody.hooks import Hook, State
from nbody.particles import Particles
from onthefly.output import Output
from onthefly.parameters.schema import CheckpointParameters
from onthefly.progress import Messages

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_REMEMBERED_STEPS = 20  # long enough to hold an epoch's analysis, short enough to forget compiling


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """A list that gains the number of each stop signal, which then no longer kills."""
    received: list[int] = []
    earlier: dict[signal.Signals, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for number in _STOP_SIGNALS:
            earlier[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield received
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Checkpointer:
    """Keeps the two newest checkpoints of a run that began at `started` on `time.perf_counter`."""

    def __init__(
        self,
        settings: CheckpointParameters,
        output: Output,
        messages: Messages,
        signals: list[int],
        started: float,
        first_step: int,
    ) -> None:
        self._settings = settings
        self._output = output
        self._messages = messages
        self._signals = signals
        self._started = started
        self._previous_step = first_step
        self._last_written = self._last_seen = time.perf_counter()
        self._step_seconds: deque[float] = deque(maxlen=_REMEMBERED_STEPS)
        self._writing_seconds = 0.0

    def after_step(
        self, state: State, particles: Particles, hooks: Sequence[Hook], is_last: bool
    ) -> None:
        """Write a checkpoint if one is due, and raise `StoppedEarly` if time is up. Collective."""
        settings, now = self._settings, time.perf_counter()
        self._step_seconds.append(now - self._last_seen)
        # The next step may hold an epoch. Until a checkpoint is timed, it counts as a step.
        needed = 2 * max(self._step_seconds) + 2 * (self._writing_seconds or self._step_seconds[-1])
        # Clocks differ and a signal may reach one rank, so all act on what any has seen.
        signalled, out_of_time, overdue = state.communicator.max(
            [
                self._signals[0] if self._signals else 0,
                0 < 60 * settings.wall_limit_minutes < now - self._started + needed,
                0 < 60 * settings.every_minutes <= now - self._last_written,
            ]
        )
        by_count = settings.every_steps and state.step % settings.every_steps == 0
        stopping = (signalled or out_of_time) and not is_last
        if stopping or overdue or by_count or (is_last and settings.at_end):
            self._write(state, particles, hooks)
            self._last_written = time.perf_counter()
            self._writing_seconds = self._last_written - now
        self._last_seen = time.perf_counter()
        if stopping:
            cause = f"on {signal.Signals(signalled).name}" if signalled else "for the wall limit"
            self._messages.note(f"stopped {cause} after step {state.step}; go on with --resume")
            state.communicator.barrier()
            raise StoppedEarly

    def _write(self, state: State, particles: Particles, hooks: Sequence[Hook]) -> None:
        path = self._output.checkpoint(state.step)
        write_checkpoint(path, state, particles, hooks, self._output.attributes_with(state))
        if state.communicator.rank == 0:
            for step in set(self._output.checkpoint_steps()) - {state.step, self._previous_step}:
                self._output.checkpoint(step).unlink()
        self._previous_step = state.step
        self._messages.say(f"checkpoint after step {state.step}")
