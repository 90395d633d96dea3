"""Install another commit of this repository aside, to be timed in turn with the working tree."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
INSTALLS = ROOT / ".benchmarks"


class Version(NamedTuple):
    """A name, and the folder that holds its packages."""

    name: str
    folder: Path


WORKING_TREE = Version("this tree", ROOT)


def install(commit: str) -> Version:
    """That commit's packages. They use this environment's libraries, and are kept for next time."""
    found = _output(["git", "-C", str(ROOT), "rev-parse", "--verify", f"{commit}^{{commit}}"])
    folder = INSTALLS / found.strip()
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        with tempfile.TemporaryDirectory() as scratch:
            archive = f"{scratch}/onthefly.tar"
            _output(["git", "-C", str(ROOT), "archive", "--prefix=a/", "-o", archive, folder.name])
            pip = [sys.executable, "-m", "pip", "install", "--no-deps"]
            _output([*pip, "--target", str(partial), archive])
        partial.rename(folder)
    return Version(commit, folder)


def _output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"--against: {' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout
