"""All our CUDA source, the products' too, as one translation unit."""

from pathlib import Path

import onthefly
from nbody.backends.cuda.source import STEPPER, Source

EVERYTHING = Source(*STEPPER.paths[1:], *sorted(Path(onthefly.__file__).parent.rglob("*.cu")))
