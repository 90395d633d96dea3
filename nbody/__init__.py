"""A periodic P³M N-body stepper over MPI slabs, with the same bits on any number of ranks.

The public names are those of `__init__.pyi`, and each is loaded when it is first used. The
submodules may change.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
