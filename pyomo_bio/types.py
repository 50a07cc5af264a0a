"""The classes that public functions return and results hold, for annotations and `isinstance`.

They are listed in types.pyi, and each is imported on first use.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub("pyomo_bio", __file__)
