"""The keys of `[associations]` and `[cleaning]`. Their docstrings are the manual."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Positive,
    Real,
    Table,
)


class AssociationParameters(Table):
    """AbacusSummit's matching of subsamples to the two epochs before."""

    enabled: Flag | None = None
    """Default: as `trees.enabled`"""
    radius: Positive | None = None
    """How far off a progenitor may be. Default: AbacusSummit's 4, and more in proportion where the
    growth factor has risen by over 0.1 since the earlier epoch"""


class CleaningParameters(Table):
    """AbacusSummit's merging of halos that were once far heavier."""

    enabled: Flag | None = None
    """Default: as `associations.enabled`"""
    kappa: Annotated[Real, Field(gt=1)] = 2.0
    """A halo is merged away if its main branch was once this many times as heavy"""
    stay_merged: Flag = False
    """Keep it merged at later epochs, as Bose et al. describe"""
    merge_splits: Flag = False
    """Also merge potential splits, as the CompaSO paper describes"""
    merge_to_nearest: Flag = False
    """As the last resort take the nearest halo that is heavy enough, as Bose et al. describe, and
    not the heaviest"""


class Tables(Table):
    """What this product adds to a parameter file."""

    associations: AssociationParameters = AssociationParameters()
    cleaning: CleaningParameters = CleaningParameters()
