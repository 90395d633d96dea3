"""Kill runs with SIGKILL at seeded moments: python -m tests.support.killer DIRECTORY COUNT.

One process loads the kernels and forks each victim, which saves a start-up for every moment.
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np

import onthefly
from nbody.parallel.shared_file import SharedFile
from tests.support.runs import quiet
from tests.support.small_run import PARAMETERS


class Moments(onthefly.Hook):
    """Notes each moment that a run passes, and dies at the chosen one."""

    def __init__(self):
        self.passed, self.fatal = [], None
        self._watch(SharedFile, "_write_at", lambda file, *_: f"writing {folder(file._path)}")
        self._watch(SharedFile, "_put_last", lambda *_: "sealed, not yet named")
        self._watch(Path, "replace", lambda _, target: f"just after {folder(target)}")
        self._watch(os, "fsync", lambda *_: "syncing")

    def on_drift(self, drift):
        self._reach("stepping")

    def _reach(self, kind):
        if len(self.passed) == self.fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        self.passed.append(kind)

    def _watch(self, owner, name, describe):
        original = getattr(owner, name)

        def watched(*arguments):
            result = original(*arguments)
            self._reach(describe(*arguments))
            return result

        setattr(owner, name, watched)


def folder(path):
    return Path(path).parent.name


if __name__ == "__main__":
    directory, moments, rng = Path(sys.argv[1]), Moments(), np.random.default_rng(20)
    onthefly.simulate(quiet(directory / "whole", PARAMETERS), [moments])
    passed = np.array(moments.passed)
    kinds = np.resize(np.unique(passed), int(sys.argv[2]))
    for number, kind in enumerate(kinds):
        moments.passed, moments.fatal = [], rng.choice(np.flatnonzero(passed == kind))
        if (victim := os.fork()) == 0:
            onthefly.simulate(quiet(directory / f"killed{number}", PARAMETERS), [moments])
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(victim, 0)[1]), kind)
