"""Statistics of halos, galaxies or particles in the periodic box, from plain arrays.

Lengths are in one unit throughout, which for our catalogues is comoving Mpc/h. Bins include
their lower edge. A statistic of nothing is NaN, or a count of 0. The public names are those of
`__init__.pyi`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
