"""A cosmological N-body run that does its analysis while it runs.

The public names are those of `__init__.pyi`, and each is loaded when it is first used. The
submodules may change.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
