"""`read_sbml`."""

from __future__ import annotations

import os
from pathlib import Path

from pyomo_bio.errors import located
from pyomo_bio.model.model import Model, system_of
from pyomo_bio.sbml.equations import Equations
from pyomo_bio.sbml.events import add_events
from pyomo_bio.sbml.feeds import Feeds, add_feeds
from pyomo_bio.sbml.network import read_network


def read_sbml(path: str | os.PathLike[str], *, feeds: Feeds | None = None) -> Model:
    """The model in an SBML file of Level 2 or 3. What it cannot hold is refused by name.

    States, definitions and parameters have their SBML ids. A species is a concentration, or an amount if it
    `hasOnlySubstanceUnits`. A reaction's id is its rate, and its local parameters are named as in `R1_k`.

    feeds: flows to add, each with the concentrations in it: `{"F": {"glucose": 500}}`. `F` becomes an input that
        fills the compartment and dilutes its species, and `F_glucose` a parameter.
    """
    network = read_network(Path(path))
    feeds = {} if feeds is None else feeds
    add_feeds(network, feeds)
    with located(file=str(path)):
        equations = Equations(network)
        model = equations.model()
        for name in feeds:
            model.input(name, 0.0, bounds=(0, None))
        add_events(model, equations)
        system_of(model)
    return model
