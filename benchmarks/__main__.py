"""Measure speed, memory and scaling, with peers run in turn on the same input and cores."""

import argparse
import json
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks import analysis, forces, gadget4, scaling, whole_run
from benchmarks.launching import Results, time_peer

_NEED_NO_SNAPSHOT = ("start", "run", "hod")


# Each part is reported as it comes, so that a peer that fails loses no figure before it.
_Parts = Iterable[Results]


def _run(options: argparse.Namespace) -> _Parts:
    ours = whole_run.measure_run(options.parameters, options.set, options.ranks, options.threads)
    yield ours
    for command in options.gadget4:
        peer = gadget4.measure_gadget_run(command, options.parameters, options.set)
        yield _beside(command, peer, peer["wall time, s"] / ours["wall time, s"])
    if options.peer:
        seconds = time_peer(options.peer)
        ratio = seconds / ours["wall time, s"]
        yield {"peer's wall time, s": seconds, "times faster than the peer": ratio}


def _force(options: argparse.Namespace) -> _Parts:
    given = options.parameters, options.snapshots[-1]
    ours = forces.measure_force(*given, options.ranks * options.threads)
    yield ours
    for command in options.gadget4:
        peer = gadget4.measure_gadget_force(command, *given)
        yield _beside(command, peer, peer["s"] / ours["standard: s"])


def _beside(command: str, peer: Results, ratio: float) -> Results:
    program = "/".join(Path(shlex.split(command)[-1]).parts[-2:])
    return {f"{program}: {name}": value for name, value in (peer | {"over ours": ratio}).items()}


def _hod(_: argparse.Namespace) -> _Parts:
    from benchmarks.hod import measure_hod  # it needs abacusutils

    return [measure_hod()]


_MEASURES: dict[str, Callable[[argparse.Namespace], _Parts]] = {
    "start": lambda given: [whole_run.measure_start(given.ranks, given.threads)],
    "run": _run,
    "force": _force,
    "pairs": lambda given: [forces.measure_pair_loop(given.parameters, given.snapshots[0])],
    "analysis": lambda given: [analysis.measure_analysis(given.snapshots)],
    "hod": _hod,
    "cores": lambda given: [scaling.measure_cores(given.parameters, given.snapshots[-1])],
    "size": lambda given: [
        scaling.measure_size(given.parameters, given.snapshots[-1], given.ranks)
    ],
    "ranks": lambda given: [scaling.measure_ranks(given.parameters, given.snapshots[-1])],
}


def main() -> None:
    """Print a table, and write the same as JSON if asked."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parameters", nargs="?", type=Path, help="without one, time the start-up")
    add("--measure", nargs="+", choices=[*_MEASURES, "all"], help="default: run")
    add("--snapshots", nargs="+", type=Path, help="three late ones of that run, earliest first")
    add("-n", "--ranks", type=int, default=2)
    add("--threads", type=int, default=1, help="per rank")
    add("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="for the run")
    add(
        "--gadget4", action="append", default=[], metavar="COMMAND", help="mpirun -n 2 /.../Gadget4"
    )
    add("--peer", metavar="COMMAND", help="any other code's run, timed after ours")
    add("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    names = options.measure or ["run" if options.parameters else "start"]
    names = list(_MEASURES) if "all" in names else names
    if not options.snapshots and set(names) - set(_NEED_NO_SNAPSHOT):
        parser.error(f"all but {', '.join(_NEED_NO_SNAPSHOT)} need --snapshots")
    if not options.parameters and set(names) - {"start", "hod", "analysis"}:
        parser.error("these measures need a parameter file")
    results = {}
    for measure in names:
        for part in _MEASURES[measure](options):
            for name, value in part.items():
                name = f"{measure}: {name}" if len(names) > 1 else name
                results[name] = float(value)
                print(f"{name:<60}{value:>12.4g}", flush=True)
            if options.json:
                options.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
