"""Name a package that is missing before the work that needs it begins.

pip installs them all, but a node that reaches no package index may have only the essential ones.
"""

import importlib.util

from nbody.errors import InputError


def is_installed(package: str) -> bool:
    """Whether it can be imported. This does not import it, which may take seconds."""
    return importlib.util.find_spec(package) is not None


def require(package: str, purpose: str) -> None:
    """Raise an `InputError` unless it is installed. `purpose` is the subject of "needs"."""
    if not is_installed(package):
        raise InputError(
            f"{purpose} needs {package}, which is not installed: pip install {package}"
        )
