"""`onthefly suite`: groups of ranks that each take the next member, in one job or in several.

A job's groups share out the members by making a file for each, which only one can do. Jobs keep
out of each other's members by a lock, which the system frees if one is killed.
"""

import contextlib
import copy
import fcntl
import logging
import os
import shutil
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError, StoppedEarly, UnwritableError, duration_text, is_installed
from nbody.hooks import Hook
from nbody.parallel.communicator import AgreedInputError, Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.parallel.groups import Group
from nbody.parallel.lock import FolderLock
from nbody.parallel.partial_files import whole_file
from onthefly.driver.checkpointing import noting_signals
from onthefly.driver.progress import Messages, start_bar
from onthefly.driver.resume import plan_resumed
from onthefly.driver.simulation import make_run
from onthefly.io import suite as files
from onthefly.io.directory import Intent, RunDirectory, write_text
from onthefly.io.format import FAILURE, MEASURED
from onthefly.io.log import logger
from onthefly.io.suite import Member, SuiteError
from onthefly.parameters.reader import ParameterSource, refuse_disagreement
from onthefly.reading.run import Run
from onthefly.reading.suite import Suite
from onthefly.registry import file_patterns
from onthefly.suites.planning import SuitePlan, check_disk, manifest_of, plan_suite

Measure = Callable[[Run], Any]

_MEMBER_LOCK = ".member.lock"


def run_suite(
    parameters: ParameterSource,
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    ranks_per_run: int = 1,
    measure: Measure | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> Suite:
    """Make the runs of a `[suite]` table. All ranks must give the same arguments.

    Parameters
    ----------
    parameters : str, path or mapping
        A TOML parameter file, or the same tables as nested dicts.
    hooks : sequence of Hook, optional
        Your own analyses. Each member gets copies of them.
    settings : sequence of str, optional
        Each is a `section.key=value` that replaces a parameter, as with `--set`.
    ranks_per_run : int, default 1
        The size of the groups of ranks, each of which makes one member at a time.
    measure : callable, optional
        Called on one rank with each finished `Run`. It returns numbers, or a dict of arrays of
        them, which `Suite.stack` then gives by name.
    overwrite : bool, default False
        Replace a suite that is in the output directory.
    resume : bool, default False
        Go on with that suite, beside any other job that does; try its failed members again; and
        add any new seeds and points.

    Returns
    -------
    Suite
        The members that have finished, which are all unless another job has some in hand.

    Raises
    ------
    InputError
        For bad input of any member, before the first starts.
    SuiteError
        If any member failed, once all the others are made.
    StoppedEarly
        After a signal, or ahead of the job's `checkpoint.wall_limit_minutes`.
    """
    if overwrite and resume:
        raise InputError("a suite can be overwritten or resumed, but not both")
    intent: Intent = "overwrite" if overwrite else "resume" if resume else "new"
    started = time.perf_counter()
    ranks = world()
    with noting_signals() as signals, ending_all_ranks_on_error(ranks):
        refuse_disagreement(
            ranks, parameters=parameters, settings=settings, intent=intent, size=ranks_per_run
        )
        if ranks_per_run < 1 or ranks.size % ranks_per_run:
            raise AgreedInputError(f"{ranks.size} ranks cannot make groups of {ranks_per_run}")
        sizes = ranks_per_run, ranks.ranks_on_node
        plan = plan_suite(ranks, parameters, settings, copy.deepcopy(hooks), intent, sizes)
        if not (plan.suite.keep_runs or measure):
            raise AgreedInputError("suite.keep_runs = false would keep nothing without --measure")
        groups = ranks.size // ranks_per_run
        claims, members = ranks.on_root(lambda: _begin(plan, intent, groups, measure is not None))
        messages = Messages(ranks.rank, plan.fiducial.output.progress)
        messages.say(
            f"{len(members)} of {len(plan.manifest.members)} members to make, {groups} at a time"
        )
        worker = _Worker(plan, Group(ranks, ranks_per_run), hooks, measure, signals, started)
        stop = None
        with _counting(ranks, messages, claims, len(members)) as count, _each_note_once():
            try:
                worker.work(members, claims, count)
            except StoppedEarly as error:
                stop = error
            stops = ranks.gather_all(stop)
        ranks.on_root(lambda: shutil.rmtree(claims))
        for stopped in filter(None, stops):
            raise stopped
        failure = ranks.on_root(lambda: _end(plan, messages))
    if failure:
        raise SuiteError(failure)
    return Suite(plan.directory, skip_missing=True)


class _Worker:
    """What one group does. Its methods are collective among the group's ranks."""

    def __init__(
        self,
        plan: SuitePlan,
        group: Group,
        hooks: Sequence[Hook],
        measure: Measure | None,
        signals: list[int],
        started: float,
    ) -> None:
        self._plan = plan
        self._group = group
        self._hooks = hooks
        self._measure = measure
        self._signals = signals
        self._deadline = started + 60 * (plan.fiducial.checkpoint.wall_limit_minutes or np.inf)

    def work(self, members: list[Member], claims: Path, count: Callable[[str], None]) -> None:
        """Make members until none is left."""
        ranks = self._group.ranks
        waiting = iter(enumerate(members))
        while True:
            with contextlib.ExitStack() as held:
                member = ranks.on_root(lambda: self._take(waiting, claims, held))
                if member is None:
                    return
                if ranks.max(bool(self._signals) or time.perf_counter() > self._deadline):
                    raise StoppedEarly
                cause = self._make(member)
                if ranks.rank == 0:
                    with (claims / "ended").open("ab") as tally:
                        tally.write(b".")
                    count(f"{member.name} {'failed' if cause else 'finished'}")

    def _take(
        self, waiting: Iterator[tuple[int, Member]], claims: Path, held: contextlib.ExitStack
    ) -> Member | None:
        for number, member in waiting:
            folder = self._plan.directory / member.name
            try:
                (claims / str(number)).touch(exist_ok=False)
                folder.mkdir(parents=True, exist_ok=True)
                lock = FolderLock(folder, _MEMBER_LOCK)
            except UnwritableError:
                raise
            except (FileExistsError, InputError):  # another group's, or another job's
                continue
            if not _is_done(folder, self._measure is not None):
                held.callback(lock.release)
                return member
            lock.release()
        return None

    def _make(self, member: Member) -> str | None:
        """The cause, if it fails."""
        asked = self._plan.parameters_of(member)
        if self._deadline < np.inf:
            left = max(1e-3, (self._deadline - time.perf_counter()) / 60)
            asked = asked.changed(checkpoint={"wall_limit_minutes": left})
        folder = self._plan.directory / member.name

        def task(ranks: Communicator) -> None:
            started = time.perf_counter()
            ranks.on_root(lambda: (folder / FAILURE).unlink(missing_ok=True))
            if not ranks.bcast((folder / "summary.json").is_file()):
                plan = ranks.on_root(lambda: plan_resumed(asked))
                make_run(ranks, plan, copy.deepcopy(self._hooks), "resume", self._signals, started)
            if self._measure is not None and ranks.rank == 0:
                _store(self._measure(Run(folder)), folder / MEASURED)
                if not self._plan.suite.keep_runs:
                    _remove_products(folder, MEASURED)

        cause = self._group.attempt(task)
        if cause and self._group.ranks.rank == 0:
            logger.warning(f"{member.name} failed: {cause.splitlines()[0]}")
            write_text(folder / FAILURE, cause)
        return cause


def _is_done(folder: Path, is_measured: bool) -> bool:
    is_wanted = is_measured and not (folder / MEASURED).is_file()
    return files.state_of(folder) == "finished" and not is_wanted


def _store(result: Any, path: Path) -> None:
    named = result if isinstance(result, Mapping) else {"measured": result}
    arrays = {str(name): np.asarray(values) for name, values in named.items()}
    for name, values in arrays.items():
        if values.dtype.kind not in "biufc":
            raise InputError(f'the measure must return numbers, and its "{name}" is {values.dtype}')
    with whole_file(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
        file.flush()
        os.fsync(file.fileno())


def _remove_products(folder: Path, *kept: str) -> None:
    for file in RunDirectory(folder, "overwrite", (), file_patterns()).products():
        if file.name not in kept:
            file.unlink()
            with contextlib.suppress(OSError):  # stops at the first folder that is not empty
                os.removedirs(file.parent)


def _begin(
    plan: SuitePlan, intent: Intent, groups: int, is_measured: bool
) -> tuple[Path, list[Member]]:
    """Write the manifest. Returns the folder of this job's claims, and the members to be made."""
    directory = plan.directory
    check_disk(plan, groups)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with (directory / ".suite.lock").open("a") as lock:
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            # Again, since another job may have written one while the points were checked.
            manifest = manifest_of(plan.fiducial, directory, intent)
            if manifest.points[: len(plan.points)] != plan.manifest.points:
                raise InputError(f"another job has just added other points to {directory}")
            if intent != "resume":
                _clear(directory, intent)
            write_text(directory / files.NAME, manifest.model_dump_json(indent=1) + "\n")
        (claims := directory / f".claims-{uuid.uuid4().hex}").mkdir()
    except OSError as error:
        raise InputError(f"output.directory: cannot use {directory}: {error}") from None
    left = [m for m in plan.manifest.members if not _is_done(directory / m.name, is_measured)]
    # One that brought its job down must not do so again before the others have had their turn.
    return claims, sorted(left, key=lambda m: files.state_of(directory / m.name) != "waiting")


def _clear(directory: Path, intent: Intent) -> None:
    """Remove the members of an earlier suite, unless any is in use."""
    folders = [path.parent for path in directory.glob(f"point*/seed*/{_MEMBER_LOCK}")]
    if folders and intent == "new":
        raise InputError(f"{directory} has a suite's members, but no {files.NAME}; pass --resume")
    for folder in folders:
        FolderLock(folder, _MEMBER_LOCK).release()
    for folder in folders:
        _remove_products(folder)
        for name in ("params.toml", ".lock", _MEMBER_LOCK):
            (folder / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # unless the user has files there
            os.removedirs(folder)


def _end(plan: SuitePlan, messages: Messages) -> str | None:
    """Draw the report, if no other job is still at work. Returns words on any failures."""
    directory = plan.directory
    states = {m: files.state_of(directory / m.name) for m in files.read_manifest(directory).members}
    counts = Counter(states.values())
    is_whole = counts["finished"] and not (counts["begun"] or counts["waiting"])
    if is_whole and plan.fiducial.report.enabled and is_installed("matplotlib"):
        from onthefly.report.suite import write_suite_report  # matplotlib is slow to import

        try:
            write_suite_report(Suite(directory, skip_missing=True))
        except InputError as error:
            messages.note(f"no report.html ({error}); `onthefly report` tries again")
    messages.say(f"{counts['finished']} of {len(states)} members have finished, in {directory}")
    for member in (member for member, state in states.items() if state == "failed"):
        return (
            f"{counts['failed']} of {len(states)} members failed; the first is {member.name}: "
            f"{files.cause_of_failure(directory / member.name)}. --resume tries them again"
        )
    return None


@contextlib.contextmanager
def _counting(
    ranks: Communicator, messages: Messages, claims: Path, total: int
) -> Iterator[Callable[[str], None]]:
    """A function that shows the progress: on rank 0's bar, or in a line from any group."""
    style, started = ranks.bcast(messages.style), time.perf_counter()
    bar = start_bar() if messages.style == "bar" else None

    def count(news: str) -> None:
        ended = max(1, (claims / "ended").stat().st_size)
        left = duration_text((time.perf_counter() - started) * max(0, total - ended) / ended)
        text = f"{ended} of {total} members  {left} left"
        if bar is not None:
            bar.update(bar.task_ids[0], completed=ended / total, description=text, refresh=True)
        elif style == "lines":
            logger.info(f"{text}  {news}")

    try:
        yield count
    finally:
        if bar is not None:
            if (claims / "ended").exists():
                count("")
            bar.stop()


@contextlib.contextmanager
def _each_note_once() -> Iterator[None]:
    """Most of a run's notes are the same for every member."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_said = record.getMessage() in said
        said.add(record.getMessage())
        return not was_said

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
