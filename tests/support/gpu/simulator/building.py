"""Compile C++ into shared libraries, once for all the processes of a machine."""

import fcntl
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
COMPILER = os.environ.get("CXX", "g++")
_FLAGS = "-std=c++17 -shared -fPIC -march=native -ffp-contract=off -fno-math-errno"


def cache():
    folder = Path(tempfile.gettempdir(), f"onthefly-simulator-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def build(text, *flags):
    """The path of the library. `text` may include this folder's headers."""
    key = f"{os.uname().nodename}{_FLAGS}{flags}{_headers()}{text}"
    library = cache() / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.so"
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            partial = library.with_suffix(".partial")
            command = [COMPILER, *_FLAGS.split(), f"-I{HERE}", *flags, "-x", "c++", "-"]
            plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            subprocess.run([*command, "-o", partial], input=text.encode(), env=plain, check=True)
            partial.rename(library)
    return str(library)


@functools.cache
def _headers():
    return "".join(path.read_text() for path in sorted(HERE.glob("*.hpp")))
