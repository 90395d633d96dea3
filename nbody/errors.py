"""The ways in which a run ends early or gives less than was asked, and the words for them."""

import importlib.util
import math
import reprlib
from typing import Any

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


class InputError(ValueError):
    """A bad parameter or input file. Its message names the cause; commands exit with status 2."""


class UnwritableError(InputError, OSError):
    """A place that the user named cannot be written."""


class InputWarning(UserWarning):
    """A result is less than what was asked for. Commands print it as a note."""


class DeviceError(RuntimeError):
    """A GPU ran out of memory, or gave wrong answers. Commands exit with status 1."""


class StoppedEarly(SystemExit):
    """The run wrote a checkpoint and stopped, on a signal or ahead of its wall limit.

    It is raised on every rank. Left uncaught, it ends the process with status 75.
    """

    STATUS = 75

    def __init__(self) -> None:
        super().__init__(self.STATUS)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class Interrupted(StoppedEarly, KeyboardInterrupt):
    """The same after Ctrl-C, which a program may also catch in Python's usual way."""


def quoted(value: Any) -> str:
    """What a user gave, short enough for a message."""
    return _SHORT.repr(value)


def is_installed(package: str) -> bool:
    """Whether it can be imported. This does not import it, which may take seconds."""
    return importlib.util.find_spec(package) is not None


def require(package: str, purpose: str, extra: str = "") -> None:
    """Raise an `InputError` unless it is installed. `purpose` is the subject of "needs"."""
    if not is_installed(package):
        source = f' (it comes with the extra "{extra}")' * bool(extra)
        raise InputError(
            f"{purpose} needs {package}, which is not installed{source}: pip install {package}"
        )


def size_text(size: float) -> str:
    """Bytes in decimal units, to three figures."""
    power = min(6, int(math.log10(max(1, size * 1.0005)) // 3))
    return f"{size / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][power]}"


def duration_text(seconds: float) -> str:
    """As hours:minutes:seconds."""
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02d}:{whole % 60:02d}"
