"""Measure speed, memory and scaling, with peers run in turn on the same input and cores.

With no arguments, it times whole runs of two seeded boxes.
"""

import argparse
import json
import statistics
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType

import onthefly
from benchmarks import (
    agreement,
    analysis,
    device,
    forces,
    gadget4,
    growth,
    halo_hooks,
    in_turn,
    model,
    pace,
    pkdgrav3,
    scaling,
    swift,
    versions,
    whole_run,
)
from benchmarks.launching import Results, compile_kernels, run, time_peer
from nbody.gravity.accuracy import PRESETS
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters

_FOR_ANY_VERSION = ("boxes", "epoch", "add_epoch", "cone")
_NEED_NO_SNAPSHOT = (
    "boxes",
    "epoch",
    "cone",
    "device",
    "model",
    "growth",
    "start",
    "hod",
    "run",
    "subhalos",
)
_NEED_NO_PARAMETERS = (
    *_FOR_ANY_VERSION,
    "hooks",
    "device",
    "model",
    "growth",
    "start",
    "hod",
    "analysis",
)


# Each part is reported as it comes, so that a peer that fails loses no figure before it.
_Parts = Iterable[Results]


def _boxes(options: argparse.Namespace) -> _Parts:
    boxes = [options.parameters] if options.parameters else in_turn.BOXES
    return in_turn.measure_in_turn(
        boxes, options.set, options.versions, options.ranks, options.threads, options.repeats
    )


def _peers(options: argparse.Namespace) -> list[tuple[str, ModuleType, str]]:
    """The name of each, the module that drives it, and its command."""
    kinds = ("PKDGRAV3", pkdgrav3, options.pkdgrav3), ("GADGET-4", gadget4, options.gadget4)
    return [
        (f"{name} ({number})" if number > 1 else name, module, command)
        for name, module, commands in kinds
        for number, command in enumerate(commands, 1)
    ]


def _named(name: str, results: Results) -> Results:
    return {f"{name}: {key}": value for key, value in results.items()}


def _peers_runs(options: argparse.Namespace, folder: Path, seconds: float) -> _Parts:
    """Each against the median of our runs just before and after it, since the machine drifts."""
    turns = [[seconds]]

    def against_ours(name: str, peer: Results) -> Results:
        given = options.parameters, options.set, options.ranks, options.threads
        turns.append([run(*given)["wall"] for _ in range(options.repeats)])
        own = statistics.median(turns[-2] + turns[-1])
        return _named(
            name, peer | {"ours beside it, s": own, "over ours": peer["wall time, s"] / own}
        )

    if options.pkdgrav3 or options.swift:
        plan = plan_run(read_parameters(options.parameters, options.set))
        right = agreement.points_of(options.snapshots)
        own = agreement.points_of([folder / f"snapshots/z{z:.3f}.hdf5" for z in right])
        yield _named("ours", agreement.agreement(plan, own, right))
    for name, module, command in _peers(options):
        if module is gadget4:
            ours = onthefly.open(folder)
            yield against_ours(
                name, gadget4.measure_run(command, options.parameters, options.set, ours)
            )
            continue
        for eta in options.eta:
            yield against_ours(
                f"{name}, η = {eta:g}", pkdgrav3.measure_run(command, plan, eta, right)
            )
    for steps in options.swift_steps if options.swift else ():
        yield against_ours(
            f"SWIFT, steps × {steps:g}", swift.measure_run(options.swift, plan, steps, right)
        )


def _run(options: argparse.Namespace) -> _Parts:
    with tempfile.TemporaryDirectory() as folder:
        ours = whole_run.measure_run(
            options.parameters, options.set, options.ranks, options.threads, Path(folder)
        )
        yield ours
        yield from _peers_runs(options, Path(folder), ours["wall time, s"])
    if options.peer:
        seconds = time_peer(options.peer)
        ratio = seconds / ours["wall time, s"]
        yield {"peer's wall time, s": seconds, "times faster than the peer": ratio}


def _force(options: argparse.Namespace) -> _Parts:
    yield forces.measure_force(
        options.parameters, options.snapshots[-1], options.ranks * options.threads
    )
    for name, module, command in _peers(options):
        yield _named(name, module.measure_force(command, options.parameters, options.snapshots[-1]))


def _presets(options: argparse.Namespace) -> _Parts:
    """Every preset's and peer's force error and whole run. The ratios are over `standard`."""
    yield from _force(options)
    compile_kernels(options.ranks, options.threads)
    with tempfile.TemporaryDirectory() as folder:
        seconds = {}
        for name in PRESETS:
            settings = [*options.set, f"gravity.accuracy={name}"]
            keep = Path(folder, name)
            summary = run(options.parameters, settings, options.ranks, options.threads, keep=keep)
            seconds[name] = summary["wall"]
            yield _named(name, {"wall time, s": summary["wall"], "steps": summary["steps"]})
        yield from _peers_runs(options, Path(folder, "standard"), seconds["standard"])


def _hod(_: argparse.Namespace) -> _Parts:
    from benchmarks.hod import measure_hod, measure_table  # they need abacusutils and Corrfunc

    return [measure_hod(), measure_table()]


def _snapshot(options: argparse.Namespace) -> Path:
    return Path(options.snapshots[0]) if options.snapshots else pace.seeded_snapshot()


_MEASURES: dict[str, Callable[[argparse.Namespace], _Parts]] = {
    "boxes": _boxes,
    "epoch": lambda given: [pace.measure_epoch(_snapshot(given), given.versions, given.repeats)],
    "add_epoch": lambda given: [
        pace.measure_add_epoch(given.snapshots, given.versions, given.repeats)
    ],
    "cone": lambda given: [pace.measure_cone(_snapshot(given), given.versions, given.repeats)],
    "device": lambda given: [device.measure_device(_snapshot(given))],
    "model": lambda given: [model.measure_model(_snapshot(given))],
    "growth": lambda _: [growth.measure_growth()],
    "start": lambda given: [whole_run.measure_start(given.ranks, given.threads)],
    "run": _run,
    "subhalos": lambda given: [
        whole_run.measure_subhalos(
            given.parameters, given.set, given.ranks, given.threads, given.repeats
        )
    ],
    "force": _force,
    "presets": _presets,
    "pairs": lambda given: [forces.measure_pair_loop(given.parameters, given.snapshots[0])],
    "analysis": lambda given: [analysis.measure_analysis(given.snapshots)],
    "hod": _hod,
    "hooks": lambda given: [halo_hooks.measure_halo_hooks(given.snapshots[-1])],
    "cores": lambda given: [scaling.measure_cores(given.parameters, given.snapshots[-1])],
    "size": lambda given: [
        scaling.measure_size(given.parameters, given.snapshots[-1], given.ranks)
    ],
    "memory": lambda given: [
        scaling.measure_memory(given.parameters, given.snapshots[-1], given.ranks)
    ],
    "ranks": lambda given: [scaling.measure_ranks(given.parameters, given.snapshots[-1])],
}


def main() -> None:
    """Print a table, and write the same as JSON if asked."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parameters", nargs="?", type=Path, help="default: the two seeded boxes")
    add("--measure", nargs="+", choices=[*_MEASURES, "all"], help="default: run; or else boxes")
    add("--against", metavar="COMMIT", help="install it aside, and time it in turn with this tree")
    add("--repeats", type=int, default=1, help="of each turn; the median counts")
    add("--snapshots", nargs="+", type=Path, help="three late ones of an exact run, earliest first")
    add("-n", "--ranks", type=int, default=2)
    add("--threads", type=int, default=1, help="per rank")
    add("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="for the run")
    add(
        "--gadget4", action="append", default=[], metavar="COMMAND", help="mpirun -n 2 /.../Gadget4"
    )
    add("--pkdgrav3", action="append", default=[], metavar="COMMAND", help="/.../pkdgrav3 -sz 2")
    add("--swift", metavar="COMMAND", help="/.../swift --threads=2")
    add("--eta", nargs="+", type=float, default=[0.18, 0.12], help="of PKDGRAV3's runs")
    add("--swift-steps", nargs="+", type=float, default=[1.0], help="factors on SWIFT's limits")
    add("--peer", metavar="COMMAND", help="any other code's run, timed after ours")
    add("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    names = options.measure or ["run" if options.parameters and not options.against else "boxes"]
    names = list(_MEASURES) if "all" in names else names
    if not options.snapshots and set(names) - set(_NEED_NO_SNAPSHOT):
        parser.error(f"all but {', '.join(_NEED_NO_SNAPSHOT)} need --snapshots")
    if (options.pkdgrav3 or options.swift) and not options.snapshots:
        parser.error("--pkdgrav3 and --swift are judged against --snapshots")
    if not options.parameters and set(names) - set(_NEED_NO_PARAMETERS):
        parser.error("these measures need a parameter file")
    if options.against and set(names) - set(_FOR_ANY_VERSION):
        parser.error(f"--against goes with the measures {', '.join(_FOR_ANY_VERSION)}")
    if min(options.repeats, options.ranks, options.threads) < 1:
        parser.error("--repeats, --ranks and --threads must be at least 1")
    others = [versions.install(options.against)] if options.against else []
    options.versions = [versions.WORKING_TREE, *others]
    results = {}
    for measure in names:
        for part in _MEASURES[measure](options):
            for name, value in part.items():
                name = f"{measure}: {name}" if len(names) > 1 else name
                results[name] = float(value)
                print(f"{name:<68}{value:>12.4g}", flush=True)
            if options.json:
                options.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
