"""All our CUDA source, the products' too, as one translation unit."""

from pathlib import Path

import nbody
import onthefly
from nbody.backends.cuda.source import STEPPER, Source

_FOLDERS = Path(nbody.__file__).with_name("initial"), Path(onthefly.__file__).parent
_OTHERS = [path for folder in _FOLDERS for path in sorted(folder.rglob("*.cu"))]
EVERYTHING = Source(*STEPPER.paths[1:], *_OTHERS)
