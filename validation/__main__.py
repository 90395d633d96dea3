"""Run the box, or go on with it, and draw validation.html: ours beside the published figures."""

import argparse
import sys
import tomllib
from pathlib import Path

import onthefly
from nbody.parallel.communicator import world
from onthefly.parameters.reader import read_parameters
from validation import mocks
from validation.members import MemberProfiles
from validation.variants import TreeVariants

_PARAMETERS = Path(__file__).with_name("summit.toml")


def main() -> None:
    """Stop it at any time; the same command goes on from the last checkpoint."""
    parser = argparse.ArgumentParser(prog="mpirun -n N python -m validation", description=__doc__)
    parser.add_argument("directory", type=Path, help="for the run and the page")
    parser.add_argument("--side", type=int, default=256, help="particles; the box goes with it")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    parser.add_argument("--page-only", action="store_true", help="draw from what is there")
    options = parser.parse_args()
    box = tomllib.loads(_PARAMETERS.read_text())["box"]
    settings = [
        f"box.size={box['size'] * options.side / box['particles_per_side']}",
        f"box.particles_per_side={options.side}",
        *options.set,
    ]
    parameters = read_parameters(_PARAMETERS, settings)
    parameters = parameters.changed(output={"directory": str(options.directory)})
    if not options.page_only:
        settings.append(f"output.directory={parameters.output.directory!r}")
        hooks = [TreeVariants(parameters), MemberProfiles(options.directory)]
        onthefly.simulate(_PARAMETERS, hooks, settings=settings, resume=True)
    mocks.make_all(onthefly.open(options.directory))
    if world().rank == 0:
        from validation.page import write_page  # only one rank needs matplotlib

        print(f"done: {write_page(onthefly.open(options.directory))}")


if __name__ == "__main__":
    try:
        main()
    except onthefly.StoppedEarly:
        sys.exit(onthefly.StoppedEarly.STATUS)
    except onthefly.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
