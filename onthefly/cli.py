"""The commands. Exit status: 0 done, 2 bad input, 1 any other failure, 75 stopped early."""

import argparse
import gc
import os
import re
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from nbody.errors import InputError, StoppedEarly
from nbody.parallel.communicator import world
from nbody.parallel.failures import needs_no_traceback
from onthefly.check import check_run
from onthefly.selftest import run_selftest
from onthefly.simulation import simulate
from onthefly.snapshot_analysis import analyze_snapshots
from onthefly.version import VERSION

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="onthefly", description="An N-body run that analyses itself as it goes.")
    parser.add_argument("--version", action="version", version=f"onthefly {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    summaries = {
        "run": "evolve a box, writing halos, subsamples, light cones and trees",
        "check": "show a run's resolved parameters and its memory and disk, without starting it",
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
        if name == "check":
            command.add_argument("-n", "--ranks", type=_count, default=1, help="default 1")
            command.add_argument(
                "--ranks-per-node", type=_count, help="on machines like this one; default all"
            )
            continue
        earlier_run = command.add_mutually_exclusive_group()
        earlier_run.add_argument(
            "--overwrite", action="store_true", help="replace the run in the output directory"
        )
        if name == "run":
            earlier_run.add_argument(
                "--resume", action="store_true", help="go on from the newest sound checkpoint"
            )
    summary = "compare every GPU kernel with the CPU's, and print both speeds"
    command = commands.add_parser("selftest", help=summary, description=summary)
    command.add_argument(
        "--particles-per-side", type=_count, default=64, metavar="N", help="default 64"
    )
    command.add_argument(
        "--cuda-aware-mpi", action="store_true", help="under mpirun, hand device addresses to MPI"
    )
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not '{text}'")
    return int(text)


def main(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return its exit status."""
    try:
        _carry_out(_parser().parse_args(_one_setting_each(arguments)))
    except InputError as error:
        _report_once(f"error: {error}")
        return 2
    except StoppedEarly:
        return StoppedEarly.STATUS
    except Exception as error:
        if not needs_no_traceback(error):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


def run_and_exit(*command: str) -> NoReturn:
    """The program: `main` on these words and then the process's own arguments."""
    # Collecting among the libraries' million objects, now and at exit, only costs time.
    gc.freeze()
    status = main([*command, *sys.argv[1:]])
    gc.freeze()
    sys.exit(status)


def _carry_out(options: argparse.Namespace) -> None:
    if options.command == "selftest":
        run_selftest(options.particles_per_side, options.cuda_aware_mpi)
        return
    file, settings = options.parameters, options.set
    if options.command == "run":
        simulate(file, settings=settings, overwrite=options.overwrite, resume=options.resume)
    elif options.command == "analyze":
        analyze_snapshots(file, options.snapshots, settings=settings, overwrite=options.overwrite)
    else:
        check_run(file, settings, options.ranks, options.ranks_per_node or options.ranks)


def _one_setting_each(arguments: Sequence[str]) -> list[str]:
    """Spell `--set a=1 b=2` as two options, so that a path may follow the settings."""
    spelled: list[str] = []
    for word in arguments:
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
        if next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0":
            print(message, file=sys.stderr, flush=True)
        else:
            time.sleep(2)
        return
    if communicator.rank == 0:
        print(message, file=sys.stderr, flush=True)
    communicator.barrier()
