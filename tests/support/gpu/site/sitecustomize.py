"""With this folder on PYTHONPATH, a process gets the simulated GPU when it first imports CuPy."""

import sys
from pathlib import Path


class _Starter:
    def find_spec(self, name, *_):
        if name == "cupy":
            sys.meta_path.remove(self)
            sys.path.append(str(Path(__file__).parents[4]))
            from tests.support.gpu import simulator

            simulator.start()


sys.meta_path.insert(0, _Starter())
