"""Registers the solver with Pyomo's SolverFactory, without importing Pyomo.

Pyomo loads no plugins of other packages. If it has not been imported yet, a one-shot import hook waits for it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

NAME = "pyomo_bio.ipopt"
_FACTORY_MODULE = "pyomo.opt.base.solvers"
_DOC = "The IPOPT that pip installs with pyomo_bio, run in this process"


def _create(**keywords: Any) -> Any:
    from pyomo_bio.nlp.plugin import Ipopt

    return Ipopt(**keywords)


def _stand_in(**keywords: Any) -> Any:
    from pyomo_bio.nlp.plugin import StandIn

    return StandIn(**keywords)


class _AfterImport:
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        if name != _FACTORY_MODULE:
            return None
        finders = (finder for finder in sys.meta_path if not isinstance(finder, _AfterImport))
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        if spec is not None:
            spec.loader = _Registering(spec.loader)
        return spec


class _Registering:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        # A new list, since another thread may be going through the old one.
        sys.meta_path = [finder for finder in sys.meta_path if not isinstance(finder, _AfterImport)]
        register()


def register() -> None:
    factory = getattr(sys.modules.get(_FACTORY_MODULE), "SolverFactory", None)
    if factory is None:
        sys.meta_path.insert(0, _AfterImport())
    else:
        factory.register(NAME, doc=_DOC)(_create)


@contextmanager
def as_ipopt() -> Iterator[None]:
    """Within this, `SolverFactory("ipopt")` gives our solver: for parmest, Pyomo.DoE and scripts that name it."""
    from pyomo.environ import SolverFactory

    usual, doc = SolverFactory.get_class("ipopt"), SolverFactory.doc("ipopt")
    SolverFactory.register("ipopt", doc=_DOC)(_stand_in)
    try:
        yield
    finally:
        SolverFactory.register("ipopt", doc=doc)(usual)
