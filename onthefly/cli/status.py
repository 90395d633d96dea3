"""`onthefly status`: where a run stands, from its files alone. It changes nothing."""

import os
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from nbody.errors import InputError, duration_text, size_text
from onthefly.io import suite
from onthefly.io.directory import is_resolved_file
from onthefly.io.format import opened
from onthefly.io.progress import Launch, read_launches, total_phases
from onthefly.reading.files import read_summary

_PATIENCE_SECONDS, _PATIENCE_STEPS = 600, 20  # of silence, before a launch is doubted


def status_lines(directory: str) -> list[str]:
    """What to print."""
    path = Path(directory).expanduser()
    if (path / suite.NAME).exists():
        return list(_of_a_suite(path))
    if not is_resolved_file(path / "params.toml"):
        raise InputError(f"{directory} is not a run's output: it has no params.toml of ours")
    launches = read_launches(path)
    checkpoint = f"last checkpoint: {_last_checkpoint(path)}"
    if launches:
        return [*_standing(launches[-1]), checkpoint, *_times(launches)]
    if (summary := read_summary(path)) is None:
        return ["no step is recorded: it is starting, or is not a run that keeps count", checkpoint]
    lines = ["state: finished", checkpoint, f"time: {duration_text(summary['seconds'])}"]
    return [*lines, *_phase_lines(summary["phase_seconds"])]


def _of_a_suite(path: Path) -> Iterator[str]:
    states = {m.name: suite.state_of(path / m.name) for m in suite.read_manifest(path).members}
    counts = Counter[str](states.values())
    kinds = "finished", "begun", "waiting", "failed"
    yield f"a suite of {len(states)} members: {', '.join(f'{counts[k]} {k}' for k in kinds)}"
    for name, state in states.items():
        if state == "failed":
            yield f"  {name} failed: {suite.cause_of_failure(path / name)}"
        elif state == "begun":
            lines = [[*_standing(last)] for last in read_launches(path / name)[-1:]]
            yield f"  {name}: {'; '.join(lines[0][:3]) if lines else 'starting'}"


def _standing(last: Launch) -> Iterator[str]:
    silence = max(0.0, time.time() - last.updated)
    patience = _PATIENCE_STEPS * last.seconds / max(1, last.step - last.first_step)
    state: str = last.state
    if state == "stopped":
        state = "stopped with a checkpoint; go on with --resume"
    elif state == "running" and _is_gone(last):
        state = "killed or failed; go on with --resume"
    elif state == "running" and silence > max(_PATIENCE_SECONDS, patience):
        state = "silent: it may have been killed"
    yield f"state: {state} (last heard {duration_text(silence)} ago)"
    yield f"redshift: z = {last.redshift:.3f} after step {last.step}, to {last.final_redshift:g}"
    if last.state != "finished":
        left = "not known yet" if last.seconds_left is None else duration_text(last.seconds_left)
        yield f"time left: {left}"
    yield (
        f"last launch: {last.backend} backend, ranks {last.ranks}, hosts {last.hosts}, "
        f"threads per rank {last.threads}"
    )


def _is_gone(launch: Launch) -> bool:
    """It can be known only on the host of rank 0."""
    if launch.first_host != os.uname().nodename or not os.path.isdir("/proc/self"):
        return False
    try:
        os.kill(launch.first_process, 0)  # which sends nothing
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _last_checkpoint(directory: Path) -> str:
    for path in sorted(directory.glob("checkpoints/step*.checkpoint"), reverse=True):
        try:
            with opened(path) as file:
                step = file.attrs["Step"]
                redshift = file.attrs["Redshift"]
                facts = path.stat()
        except (InputError, OSError, KeyError):  # damaged, or just replaced by a newer one
            continue
        age = duration_text(max(0.0, time.time() - facts.st_mtime))
        return f"step {step}, z = {redshift:.3f}, {size_text(facts.st_size)}, {age} ago"
    return "none"


def _times(launches: list[Launch]) -> Iterator[str]:
    seconds = sum(launch.seconds for launch in launches)
    count = len(launches)
    yield f"time so far: {duration_text(seconds)} in {count} launch{'es' * (count > 1)}"
    ratios = []
    for pairs in ([each.working_seconds for each in launches], [each.pairs for each in launches]):
        mean, most = map(sum, zip(*pairs, strict=True))
        ratios.append(most / mean if mean else 1.0)
    waiting = sum(launch.waiting_seconds for launch in launches) / max(seconds, 1e-9)
    yield (
        f"imbalance: the busiest rank has {ratios[0]:.2f} times the mean's work and "
        f"{ratios[1]:.2f} times its pairs; ranks wait {waiting:.0%} of the time"
    )
    phases = total_phases(launches)
    yield from _phase_lines(phases | {"starting, and the rest": seconds - sum(phases.values())})


def _phase_lines(phases: dict[str, float]) -> Iterator[str]:
    total = sum(phases.values())
    yield "time by phase, as the mean over ranks:"
    for name, seconds in phases.items():
        if seconds > 5e-4 * total:
            yield f"  {name:24}{seconds:12.1f} s{seconds / total:8.1%}"
