"""The commands. Exit status: 0 done, 2 bad input, 1 any other failure."""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from nbody.errors import InputError
from nbody.parallel.communicator import world
from onthefly.simulation import analyze_snapshots, simulate
from onthefly.version import VERSION

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="onthefly", description="An N-body run that analyses itself as it goes.")
    parser.add_argument("--version", action="version", version=f"onthefly {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    summaries = {
        "run": "evolve a box, writing halos, subsamples, light cones and trees",
        "analyze": "find halos, subsamples and trees in existing snapshots",
    }
    for name, summary in summaries.items():
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument("parameters", metavar="params.toml", help="the parameter file")
        if name == "analyze":
            command.add_argument("snapshots", metavar="SNAPSHOT", nargs="+", help="GADGET HDF5")
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="SECTION.KEY=VALUE",
            help="replace a parameter; the value is TOML, or else a plain string",
        )
        command.add_argument(
            "--overwrite", action="store_true", help="replace the run in the output directory"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out a command line, and return its exit status."""
    try:
        options = _parser().parse_args(_one_setting_each(arguments))
        shared = {"settings": options.set, "overwrite": options.overwrite}
        if options.command == "run":
            simulate(options.parameters, **shared)
        else:
            analyze_snapshots(options.parameters, options.snapshots, **shared)
    except InputError as error:
        _report_once(f"error: {error}")
        return 2
    return 0


def _one_setting_each(arguments: Sequence[str] | None) -> list[str]:
    """Spell `--set a=1 b=2` as two options, so that a path may follow the settings."""
    spelled: list[str] = []
    for word in sys.argv[1:] if arguments is None else arguments:
        follows_setting = bool(spelled) and spelled[-1].startswith("--set=")
        if spelled[-1:] == ["--set"]:
            spelled[-1] = f"--set={word}"
        elif follows_setting and re.match(r"[\w.]+=", word):
            spelled.append(f"--set={word}")
        else:
            spelled.append(word)
    return spelled


def _report_once(message: str) -> None:
    """Print what every rank has just found, before any of them leaves and ends the job."""
    try:
        communicator = world()
    except InputError:  # MPI itself is at fault, so only the launcher knows who is first
        if all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES):
            print(message, file=sys.stderr, flush=True)
        else:
            time.sleep(2)
        return
    if communicator.rank == 0:
        print(message, file=sys.stderr, flush=True)
    communicator.barrier()
