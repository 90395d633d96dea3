"""Write onthefly/driver/kernels.jsonl, from small runs that between them call the kernels.

python -m tests.support.list_kernels
"""

import json
import sys
import tempfile
from pathlib import Path

import onthefly
from nbody.kernels import ahead, compilation
from nbody.parallel.communicator import world
from onthefly.driver import compiling
from tests.support.runs import launch, quiet

OFF, ON = {"enabled": False}, {"enabled": True}
BARE = {
    "box": {"size": 16.0, "particles_per_side": 28},
    "initial": {"power_spectrum": "eisenstein_hu"},
    "gravity": {"accuracy": "fast", "threads": 2},
    "output": {"redshifts": [1, 0.5, 0.1, 0], "snapshots": [0.1]},
    **dict.fromkeys(
        ("statistics", "halos", "subsamples", "trees", "associations", "cleaning"), OFF
    ),
}
CONE = {"observer": [3, 8, 13], "max_redshift": 0.02, "nside": 16}
ADDED = [
    {"statistics": ON},
    dict.fromkeys(["halos", "subsamples", "trees"], ON),
    dict.fromkeys(["associations", "cleaning"], ON),
    {"report": ON},
    {"clumps": ON},
    {"subhalos": ON},
    {"lightcone": [CONE]},
    {"galaxies": {"sham": ON, "hod": {"log_m_cut": 12.5, "log_m1": 13.0}}},
]
"""In turn. A kernel's group is named for the first table of the first run that calls it."""


def kernels():
    """Those of the imported modules, by full name."""
    return {
        f"{name}.{attribute}": value
        for name, module in list(sys.modules.items())
        if name.split(".")[0] in ("nbody", "onthefly")
        for attribute, value in vars(module).items()
        if isinstance(value, compilation._Kernel) and value.py_func.__module__ == name
    }


def make_runs(folder):
    """After each it yields its group's name."""
    tables = BARE
    for more in [{}, *ADDED]:
        tables = tables | more
        onthefly.simulate(quiet(f"{folder}/a", tables), overwrite=True)
        yield next(iter(more), "steps")
    for kind in ("consistent-trees", "hlist"):
        onthefly.export(f"{folder}/a", kind, f"{folder}/{kind}", communicator=world().mpi)
    tables = {
        "initial": {"file": f"{folder}/a/snapshots/z0.100.hdf5"},
        "gravity": {"long_steps": False, "accuracy": "fast"},
        "output": {"redshifts": [0.05, 0]},
        "halos": {"checks": True},
        "lightcone": [CONE | {"direction": [1, 0.37, 0.61], "half_angle": 20}],
    }
    onthefly.simulate(quiet(f"{folder}/b", tables))
    yield "other"


def lines_in_use():
    """Each with the length of its machine code, which stands for its time to compile."""
    return {
        json.dumps([name, list(map(ahead.describe, signature))]): len(
            kernel._cache._cache_file.load_packed(
                kernel._cache._index_key(signature, kernel.targetctx.codegen())
            )
        )
        for name, kernel in kernels().items()
        for signature in kernel.signatures
    }


def record():
    """The lines of the file, from one process and from two."""
    found = {}
    for ranks in (1, 2):
        is_warm = False
        while not is_warm:  # compiling also loads the kernels that only other kernels call
            with tempfile.TemporaryDirectory() as folder:
                launch(["-m", "tests.support.list_kernels", folder], ranks=ranks)
                everyone = json.loads(Path(folder, "lines.json").read_text())
            is_warm = not any(seconds for _, seconds in everyone)
        for lines, _ in everyone:
            found = lines | found
    ordered = sorted(found, key=lambda line: (-found[line][1].bit_length(), line))
    return [json.dumps([found[line][0], *json.loads(line)]) for line in ordered]


if __name__ == "__main__" and len(sys.argv) > 1:
    mine = {}
    for group in make_runs(sys.argv[1]):
        mine = {line: (group, size) for line, size in lines_in_use().items()} | mine
    everyone = world().gather_all((mine, compilation.seconds_compiling()))
    if world().rank == 0:
        Path(sys.argv[1], "lines.json").write_text(json.dumps(everyone))
elif __name__ == "__main__":
    compiling.KERNELS.write_text("")  # it may name kernels that are no more
    compiling.KERNELS.write_text("".join(f"{line}\n" for line in record()))
