"""When to write a checkpoint, and when to stop."""

import math
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from nbody.checkpoint import BYTES_PER_PARTICLE, write_checkpoint
from nbody.errors import Interrupted, StoppedEarly, size_text
from nbody.hooks import Hook, State
from nbody.parallel.communicator import Communicator
from nbody.parallel.partial_files import remove
from nbody.parallel.shared_file import BLOCK, SharedFile
from nbody.particles import Particles
from onthefly.config.schema import CheckpointParameters
from onthefly.driver.progress import Messages
from onthefly.io.output import Output

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_REMEMBERED_STEPS = 20  # long enough to hold an epoch's analysis, short enough to forget compiling
_REHEARSED_BLOCKS = 16  # for each rank, at most
_UNDER_OPEN_MPI = (
    b"note: SIGTERM: stopping after this step. If it was sent to Open MPI's mpirun, that will "
    b"kill the ranks before their checkpoint; send SIGUSR1 instead\n"
)


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """A list that gains the number of each stop signal, which then no longer kills."""
    received: list[int] = []

    def note(number: int) -> None:
        if number == signal.SIGTERM and os.environ.get("OMPI_COMM_WORLD_RANK") == "0":
            os.write(2, _UNDER_OPEN_MPI)
        received.append(number)

    with _handling(_STOP_SIGNALS, note):
        yield received


@contextmanager
def noting_an_interrupt(received: list[int], messages: Messages) -> Iterator[None]:
    """The first Ctrl-C is such a signal, and the second interrupts at once."""

    def note(number: int) -> None:
        if number in received:
            raise KeyboardInterrupt
        received.append(number)
        with suppress(RuntimeError):  # the signal came during another print
            messages.note("stopping after this step, with a checkpoint; Ctrl-C again stops at once")

    # A job in the background ignores it, and a program may have its own use for it.
    is_free = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with _handling([signal.SIGINT] * is_free, note):
        yield


@contextmanager
def _handling(numbers: Sequence[int], action: Callable[[int], None]) -> Iterator[None]:
    earlier: dict[int, Any] = {}
    owner = os.getpid()

    def handle(number: int, _: object) -> None:
        if os.getpid() == owner:
            action(number)
        else:  # a hook's forked worker, which its pool must be able to end
            signal.signal(number, signal.SIG_DFL)
            os.kill(os.getpid(), number)

    if threading.current_thread() is threading.main_thread():
        earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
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
        self._size = 0
        self._has_warned = False
        end = os.environ.get("SLURM_JOB_END_TIME", "")
        left = int(end) - time.time() if end.isdecimal() else math.inf
        self._job_end = time.perf_counter() + left
        if settings.wall_limit_minutes:
            self._job_end = min(self._job_end, started + 60 * settings.wall_limit_minutes)

    def rehearse(self, communicator: Communicator, particles: int) -> None:
        """If time is limited, measure the disk, so as to warn before it is too late. Collective."""
        if not communicator.bcast(self._settings.warning_seconds or self._job_end < math.inf):
            return
        self._size = BYTES_PER_PARTICLE * particles
        each = min(_REHEARSED_BLOCKS * BLOCK, self._size // communicator.size + 1)
        path = self._output.rehearsal
        data = np.random.default_rng(0).bytes(each)
        communicator.barrier()
        started = time.perf_counter()
        with SharedFile(communicator, path, each * communicator.size) as file:
            file.write([(each * communicator.rank, np.frombuffer(data, np.uint8))])
        seconds = time.perf_counter() - started
        self._writing_seconds = seconds * self._size / (each * communicator.size)
        if communicator.rank == 0:
            remove(path)
        self._last_seen = time.perf_counter()
        self._warn_if_slow()

    def after_step(
        self, state: State, particles: Particles, hooks: Sequence[Hook], is_last: bool
    ) -> None:
        """Write a checkpoint if one is due, and raise `StoppedEarly` if time is up. Collective."""
        settings = self._settings
        now = time.perf_counter()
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
        if not (stopping or is_last):
            self._warn_if_slow()
        if stopping:
            cause = f"on {signal.Signals(signalled).name}" if signalled else "for the wall limit"
            self._messages.note(f"stopped {cause} after step {state.step}; go on with --resume")
            state.communicator.barrier()
            raise Interrupted if signalled == signal.SIGINT else StoppedEarly

    def _warn_if_slow(self) -> None:
        left = self._job_end - time.perf_counter()
        notice = self._settings.warning_seconds
        step = self._step_seconds[-1] if self._step_seconds else 0
        writing = self._writing_seconds
        if self._has_warned or not self._size or step + writing <= min(left, notice or math.inf):
            return
        self._has_warned = True
        room = f"the {notice:g} s of checkpoint.warning_seconds"
        room = room if 0 < notice < left else f"the {max(0, left):.0f} s that are left"
        self._messages.note(
            f"a checkpoint of {size_text(self._size)} takes about {writing:.3g} s at the measured "
            f"{size_text(self._size / writing)}/s, and a step {step:.3g} s; they would not fit in "
            f"{room}. Stripe the output directory, ask for an earlier signal, or set "
            "checkpoint.wall_limit_minutes"
        )

    def _write(self, state: State, particles: Particles, hooks: Sequence[Hook]) -> None:
        path = self._output.checkpoint(state.step)
        write_checkpoint(path, state, particles, hooks, self._output.attributes_with(state))
        if state.communicator.rank == 0:
            self._size = self._size and path.stat().st_size
            for step in set(self._output.checkpoint_steps()) - {state.step, self._previous_step}:
                remove(self._output.checkpoint(step))
        self._previous_step = state.step
        self._messages.say(f"checkpoint after step {state.step}")
