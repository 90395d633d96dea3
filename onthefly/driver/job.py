"""What a run and an analysis of snapshots have in common."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from nbody.errors import is_installed
from nbody.hardware import nodes
from nbody.hardware.choice import choose_backend
from nbody.hooks import Hook
from nbody.kernels.threads import default_thread_count
from nbody.parallel.communicator import Communicator
from onthefly.driver.assembly import assemble_hooks
from onthefly.driver.estimates import write_queue_bytes
from onthefly.driver.plan import AnalysisPlan, ExternalPlan, RunPlan
from onthefly.driver.progress import EpochReport, Messages
from onthefly.io.directory import Intent, RunDirectory
from onthefly.io.output import Output
from onthefly.reading.run import Run
from onthefly.registry import file_patterns

_MOST_PAINTERS = 4  # ranks that share the report's plots


class Job:
    """The backend, the hooks and the output directory. A context manager, and collective."""

    def __init__(
        self,
        communicator: Communicator,
        plan: RunPlan | AnalysisPlan | ExternalPlan,
        hooks: Sequence[Hook],
        intent: Intent,
        inputs: Collection[Path],
    ) -> None:
        parameters = plan.parameters
        physics = plan.snapshots[0][1] if isinstance(plan, AnalysisPlan) else plan.physics
        share = physics.box.particle_count // communicator.size
        self.communicator = communicator = communicator.writing_behind(write_queue_bytes(share))
        self.output = Output(parameters.as_tables())
        self.directory = RunDirectory(self.output.directory, intent, inputs, file_patterns())
        self.messages = Messages(communicator.rank, parameters.output.progress)
        self.epoch_report = EpochReport(self.messages)
        self._notes = plan.notes
        self._origins = plan.origins
        self._wants_report = parameters.report.enabled
        needed = ["matplotlib", *["healpy"] * bool(parameters.cones)] * self._wants_report
        if missing := communicator.bcast([name for name in needed if not is_installed(name)]):
            self._wants_report = False
            self._notes.append(
                f"there will be no report.html, since {missing[0]} is not installed; "
                "`onthefly report` makes it where it is"
            )
        gravity = parameters.gravity
        threads = gravity.threads or default_thread_count(communicator.cores)
        self.hardware = choose_backend(
            communicator, gravity.backend, threads, gravity.cuda_aware_mpi
        )
        self.backend = self.hardware.backend
        # On CPUs the steps leave no core idle.
        self._trails = isinstance(plan, RunPlan) and self.backend.name != "cpu"
        everyone = communicator.gather_all((os.uname().nodename, nodes.arithmetic()))
        self.hosts, self.arithmetic = (sorted(set(each)) for each in zip(*everyone, strict=True))
        asked = gravity.threads or default_thread_count(0) or None
        self._warnings = nodes.note_on_mixture(everyone), nodes.note_on_binding(communicator, asked)
        with communicator.agreeing_on_input():
            self.hooks = [
                *assemble_hooks(parameters, self.output, hooks, isinstance(plan, ExternalPlan)),
                self.epoch_report,
            ]

    def __enter__(self) -> "Job":
        try:
            self.communicator.on_root(self.directory.check)
        except BaseException:
            self.directory.release()
            raise
        if self._trails:
            self.communicator.add_background()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        try:
            if kind is None:
                self.communicator.write_queue.drain()
        finally:
            if self.communicator.background is not None:
                self.communicator.background.close()
            self.communicator.write_queue.close()
            self.directory.release()
        if kind is None:
            self.communicator.barrier()

    def begin_writing(self) -> None:
        """Take the directory. Do so once the input has proved sound, or a typo costs a run."""
        self.communicator.on_root(lambda: self.directory.claim(self.output.parameters_as_toml))
        self.messages.say(f"{self.backend.name} backend, {self.hardware.reason}")
        self.messages.say(self._origins)
        for note in (*filter(None, self._warnings), *self._notes):
            self.messages.note(note)

    def report(self) -> None:
        """Write report.html, if it is wanted. The run is whole by now, whatever comes of it."""
        if not self._wants_report:
            return
        rank = self.communicator.rank
        painters = min(self.communicator.size, _MOST_PAINTERS)
        sections: dict[int, str] = {}
        causes: list[str] = []
        self.communicator.write_queue.drain()  # and rank 0 has written the summary
        with _collecting_errors(causes):
            if rank < painters:
                from onthefly.report import page  # matplotlib is slow to import

                sections = page.draw_sections(run := Run(self.output.directory), rank, painters)
        for theirs, their_causes in self.communicator.gather_all((sections, causes)):
            sections = sections | theirs
            causes = causes or their_causes
        with _collecting_errors(causes):
            if rank == 0 and not causes:
                page.write_sections(run, sections, run.directory / "report.html")
        if causes:
            self.messages.note(f"no report.html ({causes[0]}); `onthefly report` tries again")


@contextmanager
def _collecting_errors(causes: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        causes.append(f"{type(error).__name__}: {error}")
