"""Tell the user how a run is going: a bar on a terminal, plain lines anywhere else."""

import math
import os
import sys
import time
from pathlib import Path
from typing import Any

from nbody.errors import duration_text, is_installed, require
from nbody.hooks import BuiltInHook, State
from nbody.kernels.compilation import seconds_compiling
from nbody.stepper import Stepper
from onthefly.io.log import logger

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")
_CLUSTERING_COST = 25.0  # fitted to runs that resolve halos; coarser ones end sooner than forecast


class Messages:
    """Logs on rank 0. `style` is "auto", "bar", "lines" or "none"."""

    def __init__(self, rank: int, style: str) -> None:
        self._is_first = rank == 0
        if rank == 0 and style == "auto":
            style = "bar" if _user_has_a_terminal() and is_installed("rich") else "lines"
        if style == "bar":
            require("rich", 'output.progress = "bar"')
        self.style = style if rank == 0 else "none"

    def say(self, text: str) -> None:
        """Log one line of progress."""
        if self.style != "none":
            logger.info(text)

    def note(self, text: str) -> None:
        """Point out something that the user may not expect, whatever the style."""
        if self._is_first:
            logger.warning(text)


class EpochReport(BuiltInHook):
    """One line for each epoch."""

    is_independent = True

    def __init__(self, messages: Messages) -> None:
        self.halo_count: int | None = None
        self._messages = messages

    def on_epoch(self, state: State) -> None:
        found = ""
        if "halos" in state.products:
            self.halo_count = state.products["halos"].total
            found = f": {self.halo_count} halos"
        self._messages.say(f"epoch z = {state.redshift:.3f}{found}")


class StepReport(BuiltInHook):
    """The step, redshift, rate and latest halo count, with the time left."""

    is_independent = True

    def __init__(
        self, messages: Messages, stepper: Stepper, epochs: EpochReport, final_redshift: float
    ) -> None:
        self._messages = messages
        self._stepper = stepper
        self._epochs = epochs
        self._final_effort = _effort(final_redshift)
        self._bar: Any = None
        self.seconds_left: float | None = None

    def on_start(self, state: State) -> None:
        self._first_effort = _effort(state.redshift)
        self._started = self._clock = _working_time()
        self._updates = self._stepper.gravity.updates
        if self._messages.style == "bar":
            self._bar = start_bar()

    def on_step(self, state: State) -> None:
        now = _working_time()
        updates = self._stepper.gravity.updates
        rate = state.communicator.sum(updates - self._updates) / (now - self._clock)
        self._clock = now
        self._updates = updates
        effort = _effort(state.redshift)
        done = (effort - self._first_effort) / (self._final_effort - self._first_effort)
        self.seconds_left = max(0.0, (now - self._started) * (1 - done) / max(done, 1e-9))
        halos = "-" if self._epochs.halo_count is None else self._epochs.halo_count
        text = (
            f"step {state.step:4d}  z = {state.redshift:7.3f}  {rate:.2e} updates/s  "
            f"{halos} halos  {duration_text(self.seconds_left)} left"
        )
        if self._bar is None:
            self._messages.say(text)
        else:
            self._bar.update(self._bar.task_ids[0], completed=done, description=text, refresh=True)

    def close(self) -> None:
        """Give the terminal back."""
        if self._bar is not None:
            self._bar.stop()


def _working_time() -> float:
    """A clock that stands still while kernels are compiled."""
    return time.perf_counter() - seconds_compiling()


def _effort(redshift: float) -> float:
    """A measure of time that grows about evenly with the wall clock."""
    return _CLUSTERING_COST * math.pow(1 + redshift, -1.5) - math.log1p(redshift)


def start_bar() -> Any:
    """One of rich's, with one task that runs to 1."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    bar = Progress(
        BarColumn(bar_width=None),
        TaskProgressColumn(),
        "{task.description}",
        console=Console(force_terminal=True),
        auto_refresh=False,
        expand=True,
    )
    bar.start()
    bar.console.show_cursor(True)  # an aborted job would leave it hidden
    bar.add_task("starting", total=1.0)
    return bar


def _user_has_a_terminal() -> bool:
    """Launchers give ranks a pipe or a terminal of their own, so the launcher's output counts."""
    process = Path("/proc", str(os.getppid()))
    try:
        for _ in range(3):  # a wrapper script and a proxy may stand between
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty"))
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass
    return sys.stdout.isatty()
