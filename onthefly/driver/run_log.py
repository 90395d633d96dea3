"""Keep a run's progress.json up to date, and write its summary.json at the end."""

import functools
import json
import os
import resource
import sys
import time
from typing import Any

from nbody.errors import InputError
from nbody.stepper import Stepper
from onthefly.driver.job import Job
from onthefly.io import progress
from onthefly.io.directory import write_text
from onthefly.io.format import FORMAT_VERSION


class RunLog:
    """Of a launch that began at `started` on `time.perf_counter`. Collective."""

    def __init__(self, job: Job, stepper: Stepper, final_redshift: float, started: float) -> None:
        self._job = job
        self._stepper = stepper
        self._started = started
        self._waited_before = job.communicator.seconds_waited
        self._earlier = self._read_earlier() if job.communicator.rank == 0 else []
        self._launches: list[progress.Launch] = []
        self._constants: dict[str, Any] = {
            "first_host": os.uname().nodename,
            "first_process": os.getpid(),
            "hosts": len(job.hosts),
            "ranks": job.communicator.size,
            "threads": job.backend.threads.count,
            "backend": job.backend.name,
            "arithmetic": job.arithmetic,
            "first_step": stepper.step,
            "final_redshift": final_redshift,
        }
        if stepper.step and self._earlier and stepper.redshift > final_redshift:
            last = self._earlier[-1]
            before, now = (last.backend, *last.arithmetic), (job.backend.name, *job.arithmetic)
            if before != now:
                job.messages.note(
                    f"the last launch ran on {', '.join(before)}, this one on {', '.join(now)}. "
                    "The run is valid, but will not have the bits of one that stayed on either"
                )

    def record(self, state: str, seconds_left: float | None) -> None:
        """Have the file rewritten, behind the stepper's back."""
        communicator = self._job.communicator
        stepper = self._stepper
        own = dict(stepper.timings.seconds)
        waited = communicator.seconds_waited - self._waited_before
        mine = own, waited, max(0.0, sum(own.values()) - waited), stepper.gravity.pairs
        phases, waits, works, pairs = zip(*communicator.gather_all(mine), strict=True)
        size = communicator.size
        now: dict[str, Any] = {
            "state": state,
            "updated": time.time(),
            "step": stepper.step,
            "redshift": stepper.redshift,
            "seconds": time.perf_counter() - self._started,
            "seconds_left": seconds_left,
            "phase_seconds": {n: sum(rank.get(n, 0.0) for rank in phases) / size for n in own},
            "waiting_seconds": sum(waits) / size,
            "working_seconds": (sum(works) / size, max(works)),
            "pairs": (sum(pairs) / size, max(pairs)),
        }
        self._launches = [*self._earlier, progress.Launch(**self._constants | now)]
        if communicator.rank == 0:
            path = self._job.output.directory / progress.NAME
            text = progress.text_of_launches(self._launches)
            communicator.write_queue.add(functools.partial(write_text, path, text))

    def close(self, state: str, seconds_left: float | None) -> None:
        """`record`, and wait for it."""
        self.record(state, seconds_left)
        self._job.communicator.write_queue.drain()

    def summarise(self) -> None:
        """Say that the run has ended."""
        self.close("finished", 0.0)
        job = self._job
        gravity = self._stepper.gravity
        last = self._launches[-1]
        communicator = job.communicator
        updates, pairs = communicator.sum([gravity.updates, gravity.pairs]).tolist()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        summary = {
            "format_version": FORMAT_VERSION,
            "backend": last.backend,
            "ranks": last.ranks,
            "threads": last.threads,
            "steps": last.step,
            "seconds": last.seconds,
            "updates": updates,
            "pairs": pairs,
            "peak_bytes": communicator.gather_all(peak * (1 if sys.platform == "darwin" else 1024)),
            "writing_seconds": max(communicator.gather_all(communicator.write_queue.seconds)),
            "by_rank": {
                "pairs": communicator.gather_all(gravity.pairs),
                "bytes_sent": communicator.gather_all(communicator.bytes_sent),
            },
            "phase_seconds": last.phase_seconds,
            "all_launches": {
                "count": len(self._launches),
                "seconds": sum(launch.seconds for launch in self._launches),
                "phase_seconds": progress.total_phases(self._launches),
            },
        }
        if communicator.rank == 0:
            write_text(job.output.summary, json.dumps(summary, indent=1) + "\n")
        job.messages.say(
            f"done in {last.seconds:.1f} s: {last.step} steps, "
            f"{updates / last.seconds:.2e} updates/s; output in {job.output.directory}"
        )

    def _read_earlier(self) -> list[progress.Launch]:
        try:
            return progress.read_launches(self._job.output.directory)
        except InputError as error:
            self._job.messages.note(f"{str(error).rpartition(';')[0]}; its times start again")
            return []
