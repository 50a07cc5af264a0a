"""Fit a fed-batch bioprocess model, find the best next batch, and correct the model from run to run.

The public names are listed in __init__.pyi. Each is imported on first use, which keeps start-up short.
"""

import lazy_loader as _lazy_loader

from pyomo_bio._version import __version__ as __version__
from pyomo_bio.nlp import registration as _registration

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
_registration.register()  # SolverFactory("pyomo_bio.ipopt"), now or as soon as Pyomo is imported
