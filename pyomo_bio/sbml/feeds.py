"""A feed added to a network that was published as a closed batch."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyomo_bio.errors import InputError, finite, located, unknown
from pyomo_bio.model.building import build, names_in, product, total
from pyomo_bio.model.expressions import Expression, symbol
from pyomo_bio.sbml.equations import Equations
from pyomo_bio.sbml.network import Network, Quantity

Feeds = Mapping[str, Mapping[str, float]]


def add_feeds(network: Network, feeds: Feeds) -> None:
    """Each feed is a flow by its own name, which the caller declares as an input. It fills the compartment of the
    species in it, whose concentrations become parameters such as `F_glucose`."""
    if not isinstance(feeds, Mapping):
        raise InputError(f"expected each feed's contents by name, as in {{'F': {{'S': 200}}}}, not {feeds!r}", "feeds")
    fed: set[str] = set()
    for name, contents in feeds.items():
        with located(f"feeds.{name}"):
            if not isinstance(name, str) or not name.isidentifier() or network.new_name(name) != name:
                raise InputError(f"{name!r} is taken or cannot be a name; call the feed something else")
            compartment = _compartment_of(network, contents)
            if compartment not in fed and network.quantities[compartment].rate is None:
                _let_grow(network, compartment)
            fed.add(compartment)
            _add_feed(network, symbol(name), compartment, contents)


def _compartment_of(network: Network, contents: Mapping[str, float]) -> str:
    species = {name: item for name, item in network.quantities.items() if item.kind == "species"}
    if not isinstance(contents, Mapping) or not contents:
        raise InputError("give the concentration of each species in the feed; for water, give one of them as 0")
    for name in contents:
        if name not in species:
            raise unknown("species", name, species)
        item = species[name]
        if item.rule is not None or ((item.boundary or item.constant) and item.rate is None):
            raise InputError(f"the file holds {name!r} fixed, so a feed cannot change it; free it in the file")
    compartments = sorted({species[name].compartment for name in contents})
    if len(compartments) > 1:
        raise InputError(f"its species lie in {' and '.join(compartments)}; a feed enters one compartment")
    if network.quantities[compartments[0]].rule is not None:
        raise InputError(f"an assignment rule decides the size of {compartments[0]!r}; remove it to add a feed")
    return compartments[0]


def _let_grow(network: Network, compartment: str) -> None:
    """Keep what a model of constant volume meant, now that the volume changes."""
    inside = {name: item for name, item in network.quantities.items() if item.compartment == compartment}
    extensive = {compartment, *(name for name, item in inside.items() if not item.is_concentration)}
    reactions = {name for item in inside.values() for term in item.turnover for name in names_in(term)}
    sources = Equations(replace(network, taken=set(network.taken))).sources  # a trial, which must use up no name
    per_volume = [name for name in network.reactions if name in reactions and not extensive & sources(symbol(name))]
    if per_volume:
        # A rate law is an amount in a unit of time, but many files leave out a volume that is 1.
        first_size = network.new_name(f"{compartment}_0")
        network.quantities[first_size] = Quantity("parameter", network.quantities[compartment].initial, True)
        growth = build("division", symbol(compartment), symbol(first_size))
        for name in per_volume:
            network.reactions[name] = product([network.reactions[name], growth])
    for item in inside.values():
        if item.is_concentration and (item.boundary or item.constant) and item.rate is None:
            item.is_concentration = False  # held at its level, as dissolved oxygen is, so nothing dilutes it


def _add_feed(network: Network, flow: Expression, compartment: str, contents: Mapping[str, float]) -> None:
    vessel = network.quantities[compartment]
    vessel.rate = total([0.0 if vessel.rate is None else vessel.rate, flow])
    for name, item in list(network.quantities.items()):
        if item.compartment != compartment:
            continue
        inflow: Expression = 0.0
        if name in contents:
            level = network.new_name(f"{flow.name}_{name}")
            network.quantities[level] = Quantity("parameter", finite(contents[name], name), True)
            inflow = product([flow, symbol(level)])
        if item.rate is None:
            item.turnover += [inflow] if name in contents else []
        elif item.is_concentration:
            net = total([inflow, build("negation", product([flow, symbol(name)]))])
            item.rate = total([item.rate, build("division", net, symbol(compartment))])
        else:
            item.rate = total([item.rate, inflow])
