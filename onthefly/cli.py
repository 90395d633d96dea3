"""The commands. Exit status: 0 done, 2 bad input, 1 any other failure, 75 stopped early."""

import argparse
import gc
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, TextIO

from nbody.errors import InputError, StoppedEarly
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error, needs_no_traceback
from onthefly.arguments import parser
from onthefly.catalogs import Run
from onthefly.check import check_run
from onthefly.exports import export
from onthefly.mocking import make_mocks
from onthefly.parameters.manual import commented_file
from onthefly.selftest import run_selftest
from onthefly.simulation import simulate
from onthefly.snapshot_analysis import analyze_snapshots

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


def main(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return its exit status."""
    try:
        _carry_out(parser().parse_args(_one_setting_each(arguments)))
    except InputError as error:
        _report_once(f"error: {error}", sys.stderr)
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
    match options.command:
        case "run":
            intent = {"overwrite": options.overwrite, "resume": options.resume}
            simulate(options.parameters, settings=options.set, **intent)
        case "analyze":
            given = options.parameters, options.snapshots
            analyze_snapshots(*given, settings=options.set, overwrite=options.overwrite)
        case "check":
            check_run(
                options.parameters,
                options.set,
                options.ranks,
                options.ranks_per_node or options.ranks,
            )
        case "selftest":
            run_selftest(options.particles_per_side, options.cuda_aware_mpi)
        case "mock":
            settings = [
                *(f"galaxies.{model}.enabled=true" for model in options.model),
                *options.set,
            ]
            where = {
                "redshifts": options.redshift,
                "to": options.to,
                "overwrite": options.overwrite,
            }
            made = make_mocks(options.directory, options.models, settings=settings, **where)
            _report_once(f"done: {made.directory / 'galaxies'}", sys.stdout)
        case _:  # the work of one process, whose errors all must share
            with ending_all_ranks_on_error(world()):
                world().on_first(lambda: _carry_out_alone(options))


def _carry_out_alone(options: argparse.Namespace) -> None:
    if options.command == "report":
        from onthefly.report import write_report  # matplotlib is slow to import

        print(f"done: {write_report(Run(options.directory), options.to)}")
    elif options.command == "export":
        choices = {"trees": options.trees, "redshifts": options.redshift, "name": options.name}
        for note in export(
            options.directory, options.format, options.to, overwrite=options.overwrite, **choices
        ):
            print(f"note: {note}", file=sys.stderr)
        print(f"done: {options.to}")
    elif options.file == "-":
        print(commented_file(), end="")
    else:
        try:
            with (
                Path(options.file)
                .expanduser()
                .open("w" if options.overwrite else "x", encoding="utf-8") as file
            ):
                file.write(commented_file())
        except OSError as error:
            advice = "; pass --overwrite" * isinstance(error, FileExistsError)
            raise InputError(f"{options.file}: {str(error.strerror).lower()}{advice}") from None
        print(f"wrote {options.file}; run it with: onthefly run {options.file}")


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


def _report_once(message: str, file: TextIO) -> None:
    """Print what every rank has just found, before any of them leaves and ends the job."""
    try:
        communicator = world()
    except InputError:  # MPI itself is at fault, so only the launcher knows who is first
        if next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0":
            print(message, file=file, flush=True)
        else:
            time.sleep(2)
        return
    if communicator.rank == 0:
        print(message, file=file, flush=True)
    communicator.barrier()
