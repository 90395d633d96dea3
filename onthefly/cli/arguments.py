"""The command line: each command's arguments, and its help."""

import argparse
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin

from nbody.errors import InputError
from onthefly import __version__
from onthefly.config.values import Table
from onthefly.exports import FORMATS
from onthefly.registry import galaxy_models, tree_sources
from onthefly.survey.choices import SourceOptions, SurveyOptions

_COMMANDS = {
    "init": ("write a commented parameter file to start from", "onthefly init params.toml"),
    "check": (
        "show a run's resolved parameters and its memory and disk, without starting it",
        "onthefly check params.toml -n 64",
    ),
    "compile": (
        "compile the kernels now, on all cores, so that the first run need not",
        "onthefly compile",
    ),
    "run": (
        "evolve a box, writing halos, subsamples, light cones, trees and galaxies",
        "mpirun -n 8 onthefly run params.toml --set output.directory=out/first",
    ),
    "suite": (
        "make the runs of a [suite] table: seeds, pairs, and a design of parameters",
        "mpirun -n 8 onthefly suite params.toml --ranks-per-run 2",
    ),
    "status": (
        "show a run's redshift, time left, last checkpoint and time by phase",
        "onthefly status out",
    ),
    "analyze": (
        "find halos, subsamples and trees in existing snapshots",
        "mpirun -n 4 onthefly analyze params.toml snapshot_*.hdf5",
    ),
    "mock": (
        "make galaxies from a run's output",
        "onthefly mock out --set galaxies.hod.log_m_cut=12.5 --redshift 0.5 --to mocks/a",
    ),
    "survey": (
        "select a light cone's galaxies by a mask and an n(z), and make their randoms",
        "onthefly survey out --model elg --mask mask.fits --nz nz.txt --to survey",
    ),
    "sources": (
        "make a weak-lensing catalogue from a light cone's maps, a mask and a tomographic n(z)",
        "onthefly sources out --nz nz.txt --density 5.6 --mask mask.fits --to sources",
    ),
    "report": ("draw report.html for a run, finished or not", "onthefly report out"),
    "export": (
        "write a run in another code's format",
        "onthefly export out --format consistent-trees --to trees",
    ),
    "selftest": (
        "compare every GPU kernel with the CPU's, try two ranks, and profile a run",
        "srun --gpus 1 onthefly selftest --minutes 10 --json gpu.json",
    ),
}
_READING = ("status", "mock", "survey", "sources", "report", "export")
_STATUS = (
    "exit status: 0 done, 2 bad input, 1 any other failure, 75 stopped early with a checkpoint, "
    "130 interrupted"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands. It raises `InputError`."""
    top = _Parser(
        prog="onthefly",
        description="An N-body run that analyses itself as it goes.",
        epilog=_STATUS,
    )
    top.add_argument("--version", action="version", version=f"onthefly {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add = {
        name: commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        for name, (summary, example) in _COMMANDS.items()
    }
    _add_simulating({name: add[name] for name in ("check", "run", "suite", "analyze")})
    _add_reading({name: add[name] for name in _READING})
    add["survey"].add_argument(
        "--model", required=True, choices=galaxy_models(), help="whose galaxies to take"
    )
    _add_options(add["survey"], SurveyOptions)
    _add_options(add["sources"], SourceOptions)
    add["init"].add_argument(
        "file", nargs="?", default="params.toml", help='default params.toml; "-" prints it'
    )
    add["compile"].add_argument(
        "--processes", type=int, metavar="N", help="default: one a core, up to 8"
    )
    add["init"].add_argument("--overwrite", action="store_true", help="replace the file")
    add["selftest"].add_argument(
        "--minutes", type=float, default=5.0, metavar="M", help="to size the timed run; default 5"
    )
    add["selftest"].add_argument("--json", type=Path, metavar="FILE", help="write every figure")
    add["selftest"].add_argument(
        "--particles-per-side",
        type=_count,
        metavar="N",
        help="of the trials and the timed run; default 64, and as many as fit",
    )
    add["selftest"].add_argument(
        "--cuda-aware-mpi", action="store_true", help="under mpirun, hand device addresses to MPI"
    )
    return top


def _add_simulating(commands: dict[str, Any]) -> None:
    for name, command in commands.items():
        command.add_argument("parameters", metavar="params.toml", help="the parameter file")
        _add_settings(command)
        command.add_argument(
            "--hook",
            action="append",
            default=[],
            metavar="FILE.py:CLASS",
            help="run this file, and add its hook to the analyses",
        )
        if name != "check":
            earlier = command.add_mutually_exclusive_group()
            earlier.add_argument(
                "--overwrite", action="store_true", help="replace the run in the output directory"
            )
        if name == "run":
            earlier.add_argument(
                "--resume", action="store_true", help="go on from the newest sound checkpoint"
            )
            command.add_argument(
                "--without",
                action="append",
                default=[],
                metavar="NAME",
                help="give up a product, such as lensing or subhalos, or a hook's class",
            )
        if name == "suite":
            earlier.add_argument(
                "--resume", action="store_true", help="continue, extend or share the suite"
            )
            command.add_argument(
                "--measure",
                metavar="FILE.py:FUNCTION",
                help="keep what this function returns for each run",
            )
        if name in ("check", "suite"):
            command.add_argument(
                "--ranks-per-run", type=_count, default=1, metavar="N", help="in a suite; default 1"
            )
    kinds = "GADGET or SWIFT HDF5, GADGET binary, or the folder of an Abacus slice"
    commands["analyze"].add_argument("snapshots", metavar="SNAPSHOT", nargs="+", help=kinds)
    commands["check"].add_argument("-n", "--ranks", type=_count, default=1, help="default 1")
    commands["check"].add_argument(
        "--ranks-per-node", type=_count, help="on machines like this one; default all"
    )


def _add_reading(commands: dict[str, Any]) -> None:
    for command in commands.values():
        command.add_argument("directory", metavar="OUTPUT_DIR", help="a run's output")
    mock, export = commands["mock"], commands["export"]
    mock.add_argument(
        "models",
        nargs="?",
        metavar="models.toml",
        help="a file with tables such as [galaxies.hod]; default: the run's",
    )
    mock.add_argument(
        "--model", action="append", default=[], choices=galaxy_models(), help="switch this one on"
    )
    _add_settings(mock)
    mock.add_argument("--to", metavar="DIR", help="write there, and not into OUTPUT_DIR")
    commands["report"].add_argument("--to", metavar="FILE", help="default OUTPUT_DIR/report.html")
    export.add_argument("--format", required=True, choices=FORMATS)
    export.add_argument("--to", required=True, metavar="DIR", help="where to write")
    export.add_argument(
        "--trees",
        choices=tree_sources(),
        help="for the tree formats; default subhalos or else clumps, if there are any",
    )
    export.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="for the tree formats, add this column of the catalogues",
    )
    export.add_argument("--name", help="of the simulation, for abacus; default that of OUTPUT_DIR")
    for command in (mock, export):
        command.add_argument(
            "--redshift",
            type=float,
            action="extend",
            nargs="+",
            metavar="Z",
            help="only these epochs",
        )
        command.add_argument(
            "--overwrite", action="store_true", help="replace files of the same names"
        )


def _add_options(command: Any, options: type[Table]) -> None:
    command.add_argument("--to", required=True, metavar="DIR", help="where to write")
    for name, field in options.model_fields.items():
        if not field.description:
            continue
        kinds = field.annotation, *get_args(field.annotation)
        how: dict[str, Any] = {
            "metavar": "FILE" if Path in kinds else name.rpartition("_")[2].upper()
        }
        if field.annotation is bool:
            how = {"action": "store_true"}
        for kind in kinds:
            if get_origin(kind) is Literal:
                how = {"choices": get_args(kind)}
            elif get_origin(kind) is tuple:
                how = how | {"nargs": "+"} if ... in kinds else {"nargs": 2, "metavar": "Z"}
        has_default = type(field.default) in (int, float, str)
        words = (
            f"{field.description}; default {field.default}" if has_default else field.description
        )
        flag = f"--{name.replace('_', '-')}"
        command.add_argument(
            flag, help=words, default=argparse.SUPPRESS, required=field.is_required(), **how
        )
    command.add_argument("--overwrite", action="store_true", help="replace files of the same names")


def _add_settings(command: Any) -> None:
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="replace a parameter; the value is TOML, or else a plain string",
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not '{text}'")
    return int(text)
