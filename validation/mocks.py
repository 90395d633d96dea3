"""The abundance-matched models that the page compares, made from the run's last epoch."""

import re

import onthefly
from nbody.kernels.arrays import Columns
from onthefly import Run
from validation.variants import folder_of

MODELS: dict[str, dict[str, object]] = {
    "subhalos": {},
    "subhalos, no orphans": {"orphans": False},
    "subhalos, matched": {"stellar_mass_function": "baldry2012"},
    "clumps": {"hosts": "clumps"},
    "clumps, ACACIA's recipe": {"hosts": "clumps", "recipe": "acacia"},
    "clumps, no orphans": {"hosts": "clumps", "orphans": False},
}
_LIGHTEST = 1e9  # Msun, as in the ACACIA paper


def make_all(run: Run) -> None:
    """Collective."""
    for model, keys in MODELS.items():
        tables = {"galaxies": {"sham": keys | {"min_stellar_mass": _LIGHTEST}}}
        place = folder_of(run.directory, _name(model))
        onthefly.make_mocks(
            run.directory, tables, redshifts=run.redshifts[-1:], to=place, overwrite=True
        )


def galaxies_of(run: Run, model: str) -> Columns:
    """One model's, once they have been made."""
    return dict(
        onthefly.open(folder_of(run.directory, _name(model))).galaxies(run.redshifts[-1], "sham")
    )


def _name(model: str) -> str:
    return re.sub(r"[^\w ]", "", f"sham {model}")
