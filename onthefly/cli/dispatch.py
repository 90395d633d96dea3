"""Hand each command to the function that does its work."""

import argparse
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from nbody.errors import InputError
from nbody.parallel.communicator import allowed_cores, world
from nbody.parallel.failures import ending_all_ranks_on_error
from onthefly.cli.arguments import parser
from onthefly.cli.check import check_run
from onthefly.cli.selftest import run_selftest
from onthefly.cli.status import status_lines
from onthefly.driver.compiling import compile_all
from onthefly.driver.simulation import simulate
from onthefly.driver.snapshots import analyze_snapshots
from onthefly.exports import export
from onthefly.io import suite
from onthefly.io.log import report_once
from onthefly.parameters.manual import commented_file
from onthefly.postprocess.mocks import make_mocks
from onthefly.reading.run import Run
from onthefly.reading.suite import Suite
from onthefly.suites.running import run_suite
from onthefly.user_hooks.loading import load_hooks, load_measure


def carry_out(arguments: Sequence[str]) -> None:
    """Do what a command line says."""
    options = parser().parse_args(_one_setting_each(arguments))
    hooks, measure = [], None
    if getattr(options, "hook", None) or getattr(options, "measure", None):
        with ending_all_ranks_on_error(world()), world().agreeing_on_input():
            hooks = load_hooks(options.hook)
            measure = load_measure(options.measure) if getattr(options, "measure", None) else None
    match options.command:
        case "run":
            simulate(
                options.parameters,
                hooks,
                settings=options.set,
                without=options.without,
                overwrite=options.overwrite,
                resume=options.resume,
            )
        case "suite":
            run_suite(
                options.parameters,
                hooks,
                settings=options.set,
                ranks_per_run=options.ranks_per_run,
                measure=measure,
                overwrite=options.overwrite,
                resume=options.resume,
            )
        case "analyze":
            analyze_snapshots(
                options.parameters,
                options.snapshots,
                hooks,
                settings=options.set,
                overwrite=options.overwrite,
            )
        case "check":
            check_run(
                options.parameters,
                options.set,
                options.ranks,
                options.ranks_per_node or options.ranks,
                hooks,
                options.ranks_per_run,
            )
        case "status":  # without starting MPI, which a login node may not allow
            print(*status_lines(options.directory), sep="\n", flush=True)
        case "compile":  # likewise
            print(compile_all(options.processes or len(allowed_cores())), flush=True)
        case "selftest":
            run_selftest(
                options.particles_per_side, options.minutes, options.json, options.cuda_aware_mpi
            )
        case "mock":
            settings = [
                *(f"galaxies.{model}.enabled=true" for model in options.model),
                *options.set,
            ]
            made = make_mocks(
                options.directory,
                options.models,
                settings=settings,
                redshifts=options.redshift,
                to=options.to,
                overwrite=options.overwrite,
            )
            report_once(f"done: {made.directory / 'galaxies'}")
        case "survey" | "sources":
            from onthefly.survey import catalogs, sources  # healpy is slow to import

            make = catalogs.make_survey if options.command == "survey" else sources.make_sources
            *notes, summary = make(**{n: v for n, v in vars(options).items() if n != "command"})
            for note in notes:
                report_once(note, logging.WARNING)
            report_once(f"{summary}\ndone: {options.to}")
        case "export":
            notes = export(
                options.directory,
                options.format,
                options.to,
                trees=options.trees,
                redshifts=options.redshift,
                name=options.name,
                columns=options.column,
                overwrite=options.overwrite,
                communicator=world().mpi,
            )
            for note in notes:
                report_once(note, logging.WARNING)
            report_once(f"done: {options.to}")
        case _:  # the work of one process, whose errors all must share
            with ending_all_ranks_on_error(world()):
                world().on_root(lambda: _carry_out_alone(options))


def _carry_out_alone(options: argparse.Namespace) -> None:
    if options.command == "report" and (Path(options.directory).expanduser() / suite.NAME).exists():
        from onthefly.report.suite import write_suite_report  # matplotlib is slow to import

        print(
            f"done: {write_suite_report(Suite(options.directory, skip_missing=True), options.to)}"
        )
    elif options.command == "report":
        from onthefly.report import write_report

        print(f"done: {write_report(Run(options.directory), options.to)}")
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
