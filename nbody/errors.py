"""The ways in which a run ends early or gives less than was asked, without being at fault."""

import importlib.util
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


def require(package: str, purpose: str) -> None:
    """Raise an `InputError` unless it is installed. `purpose` is the subject of "needs"."""
    if not is_installed(package):
        raise InputError(
            f"{purpose} needs {package}, which is not installed: pip install {package}"
        )
