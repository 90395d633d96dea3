"""linear_spectrum.txt: the spectrum that a run's initial conditions were drawn from."""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbody.errors import InputError
from nbody.initial.spectrum import LinearSpectrum
from nbody.io import read_text

NAME = "linear_spectrum.txt"

_TITLE = "# The linear power spectrum of an onthefly run, scaled to z = 0 with its own growth.\n"
_FORM = re.compile(r"[^\n]*\n# checksum (\w+)\n(# source (\w+), amplitude (\S+)\n.*)", re.DOTALL)


class StoredSpectrum(NamedTuple):
    """`source` is a digest of what it was made from."""

    spectrum: LinearSpectrum
    source: str
    sigma8: float

    def text(self) -> str:
        """The file, which can also be another run's table. Every bit is kept."""
        rows = zip(self.spectrum.wavenumbers.tolist(), self.spectrum.power.tolist(), strict=True)
        body = f"# source {self.source}, amplitude {self.sigma8!r}\n# k [h/Mpc], P [(Mpc/h)^3]\n"
        body += "".join(f"{k:.16e} {power:.16e}\n" for k, power in rows)
        return f"{_TITLE}# checksum {_digest(body)}\n{body}"


def read_spectrum(directory: Path) -> StoredSpectrum | None:
    """None if the run has none."""
    path = directory / NAME
    if not path.is_file():
        return None
    parts = _FORM.fullmatch(read_text(path, "replace", 10**8))
    if parts is None or parts[1] != _digest(parts[2]):
        raise InputError(f"{path} is damaged; --resume makes it again")
    k, power = np.loadtxt(parts[2].splitlines()).T.copy()
    return StoredSpectrum(LinearSpectrum(k, power), parts[3], float(parts[4]))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
