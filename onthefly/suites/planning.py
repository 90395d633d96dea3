"""Settle what a suite's members are, and check them all before any starts."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nbody.errors import InputError, size_text
from nbody.hooks import Hook
from nbody.parallel.communicator import Communicator
from onthefly.config.schema import Parameters, SuiteParameters
from onthefly.driver import estimates
from onthefly.driver.assembly import assemble_hooks
from onthefly.driver.plan import plan_run
from onthefly.io import suite as files
from onthefly.io.directory import Intent, nearest_existing
from onthefly.io.output import Output
from onthefly.io.provenance import changes, flatten, without_absolute_paths
from onthefly.io.suite import Manifest, Member
from onthefly.parameters.reader import BUILT_IN_DESIGNS, ParameterSource, read_parameters
from onthefly.suites.design import SAMPLED, points_of, varied

_KEPT_BYTES = 2e4  # of a member that keeps only its measurements


class CheckedPoint(NamedTuple):
    """A point's parameters as they were asked for, and the bytes that one of its runs needs."""

    asked: Parameters
    memory: float
    device_memory: float
    disk: float
    known_disk: float


class SuitePlan(NamedTuple):
    """`fiducial` is the parameter file itself, and `suite` its table of that name."""

    directory: Path
    fiducial: Parameters
    suite: SuiteParameters
    manifest: Manifest
    points: list[CheckedPoint]

    def parameters_of(self, member: Member) -> Parameters:
        """A member draws no report of its own, unless the file asks for that in so many words."""
        asked = self.points[member.point].asked
        initial: dict[str, Any] = (
            {"seed": member.seed} if self.fiducial.initial.file is None else {}
        )
        if member.inverted:
            initial["invert_phases"] = not asked.initial.invert_phases
        return asked.changed(
            initial=initial,
            output={"directory": str(self.directory / member.name), "progress": "none"},
            report={"enabled": asked.report.enabled and "enabled" in asked.report.model_fields_set},
        )

    def disk(self, groups: int, members: list[Member], likely: bool = True) -> float:
        """The bytes that these will write, when so many are made at once."""
        sizes = [
            self.points[m.point].disk if likely else self.points[m.point].known_disk
            for m in members
        ]
        if self.suite.keep_runs:
            return sum(sizes)
        return _KEPT_BYTES * len(sizes) + groups * max(sizes, default=0)


def plan_suite(
    ranks: Communicator,
    source: ParameterSource,
    settings: Sequence[str],
    hooks: Sequence[Hook],
    intent: Intent,
    sizes: tuple[int, int],
) -> SuitePlan:
    """`sizes` are the ranks of a run, and of a node. The ranks share the points. Collective."""
    fiducial = ranks.on_root(lambda: read_parameters(source, settings))
    directory = Output(fiducial.as_tables()).directory
    manifest = ranks.on_root(lambda: manifest_of(fiducial, directory, intent))
    assert fiducial.suite is not None
    mine = {}
    with ranks.agreeing_on_input():
        for number in range(ranks.rank, len(manifest.points), ranks.size):
            own = [f"{key}={json.dumps(value)}" for key, value in manifest.points[number].items()]
            try:
                asked = read_parameters(source, [*settings, *own])
                mine[number] = _checked(asked.model_copy(update={"suite": None}), hooks, sizes)
            except InputError as error:
                raise InputError(
                    f"point {number} ({', '.join(own) or 'fiducial'}): {error}"
                ) from None
    points = {
        number: point for theirs in ranks.gather_all(mine) for number, point in theirs.items()
    }
    return SuitePlan(
        directory, fiducial, fiducial.suite, manifest, [points[n] for n in sorted(points)]
    )


def check_disk(plan: SuitePlan, groups: int) -> None:
    """Refuse a suite whose members that are still to finish would overfill the disk."""
    left = [
        m for m in plan.manifest.members if files.state_of(plan.directory / m.name) == "waiting"
    ]
    needed, existing = plan.disk(groups, left, likely=False), nearest_existing(plan.directory)
    if needed > (free := shutil.disk_usage(existing).free) and plan.fiducial.resources.enforce:
        raise InputError(
            f"not enough disk: {len(left)} runs would write over {size_text(needed)}, and "
            f"{existing} has {size_text(free)} free. Set checkpoint.at_end or "
            "suite.keep_runs to false"
        )


def manifest_of(fiducial: Parameters, directory: Path, intent: Intent) -> Manifest:
    """That of the suite in the directory, if it is to be resumed, with what is asked beyond it."""
    if (suite := fiducial.suite) is None:
        raise InputError("a suite needs a [suite] table, with its seeds or its design")
    initial = fiducial.initial
    if len(set(suite.seeds)) < len(suite.seeds):
        raise InputError("suite.seeds has the same seed twice")
    if (initial.file and suite.paired) or (
        len(suite.seeds) > 1 and (initial.file or initial.white_noise)
    ):
        raise InputError(
            "initial.file leaves a suite no seeds and no pairs, and initial.white_noise no seeds; "
            "vary that key instead"
        )
    if (directory / "params.toml").exists():
        raise InputError(f"{directory} has a params.toml; choose another output.directory")
    earlier = None
    if (directory / files.NAME).exists() and intent == "new":
        raise InputError(
            f"{directory} already holds a suite; choose another output.directory, or pass --resume "
            "to continue, extend or share it, or --overwrite to replace it"
        )
    if (directory / files.NAME).exists() and intent == "resume":
        earlier = files.read_manifest(directory)
    vary = varied(suite)
    values = dict(flatten(fiducial.model_dump(mode="json", exclude_none=True)))
    if suite.design == "steps":  # the fiducial run settles what the file leaves open
        values |= dict(flatten(plan_run(fiducial).parameters.as_tables()))
    values |= {key.replace(".0.", "."): value for key, value in values.items()}
    points = points_of(suite, values, earlier.points if earlier else [])
    keys = dict.fromkeys(key for point in points for key in point)
    shared = fiducial.changed(initial={"seed": 1}).as_tables()
    manifest = Manifest(
        tables=without_absolute_paths(shared, directory),
        design=suite.design if suite.design in (None, *BUILT_IN_DESIGNS) else "table",
        design_seed=suite.design_seed,
        vary=vary,
        fiducial={key: values[key] for key in keys if key in values},
        points=points,
        seeds=[
            *dict.fromkeys([*(earlier.seeds if earlier else ()), *(suite.seeds or [initial.seed])])
        ],
        paired=suite.paired or bool(earlier and earlier.paired),
    )
    if earlier and (difference := _difference(earlier, manifest)):
        raise InputError(
            f"cannot resume the suite in {directory}: {difference}. Only seeds, pairs and points "
            "can be added"
        )
    return manifest


def _difference(old: Manifest, new: Manifest) -> str | None:
    before, after = (dict(flatten(each.tables)) for each in (old, new))
    keys = [key for key, *_ in changes(old.tables, new.tables) + changes(new.tables, old.tables)]
    if old.design in SAMPLED or new.design in SAMPLED:
        for side, each in ((before, old), (after, new)):
            side |= {f"suite.{key}": getattr(each, key) for key in ("design", "design_seed")}
            side["suite.vary"] = list(each.vary.items())
        keys += [key for key in before if key.startswith("suite.") and before[key] != after[key]]
    for key in keys[:1]:
        return f"{key} was {before.get(key, 'not set')} and is now {after.get(key, 'not set')}"
    return None


def _checked(asked: Parameters, hooks: Sequence[Hook], sizes: tuple[int, int]) -> CheckedPoint:
    plan = plan_run(asked)
    assemble_hooks(plan.parameters, Output(plan.parameters.as_tables()), hooks, False)
    estimates.check_memory(plan, *sizes)
    plan = replace(plan, parameters=plan.parameters.changed(report={"enabled": False}))
    return CheckedPoint(
        asked,
        sum(estimates.estimate_memory(plan, sizes[0])),
        estimates.estimate_device_memory(plan, sizes[0]),
        sum(estimates.estimate_disk(plan).values()),
        sum(estimates.estimate_known_disk(plan).values()),
    )
