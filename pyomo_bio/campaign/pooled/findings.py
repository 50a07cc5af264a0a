"""What the model lacks: the few dependencies that the batches support, in the user's own names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from pyomo_bio.arrays import Array
from pyomo_bio.campaign.batch import Batch
from pyomo_bio.campaign.pooled.discrepancy import Term
from pyomo_bio.campaign.pooled.features import duration_of
from pyomo_bio.campaign.pooled.posterior import Posterior
from pyomo_bio.campaign.pooled.unknowns import Unknowns
from pyomo_bio.campaign.setup import Setup
from pyomo_bio.campaign.status import Finding
from pyomo_bio.model.profile import Profile

_MOST = 3
_CHANCE = 1e-5  # that one dependency seems so strong by chance; there are up to 200, in each of many rounds
_LEAST_EFFECT = 0.05  # of a rate, or of a state over a batch; precise readings prove smaller ones that change nothing
_GRID = 9


def findings_of(setup: Setup, unknowns: Unknowns, posterior: Posterior, batches: Sequence[Batch]) -> list[Finding]:
    """Those that pass Wald's test, the surest first. Each source is named once before any is named again."""
    by_source: dict[object, dict[object, dict[int, Term]]] = {}
    for index, term in enumerate(unknowns.terms, len(unknowns.free)):
        is_of_the_model = term.kind != "dose" and term.target not in unknowns.balances
        if is_of_the_model and (term.feature or term.kind == "specific"):
            source = term.feature.source if term.feature else (None, term.target)
            # A level and its square are one dependency.
            dependency = term.kind, term.target, term.feature and term.feature.kind == "exposure"
            by_source.setdefault(source, {}).setdefault(dependency, {})[index] = term
    found, duration = [], duration_of(setup, unknowns.ranges)
    for groups in by_source.values():
        turn = 0
        for statistic, group, weights in _supported(posterior, list(groups.values())):
            terms = list(group.values())
            finding = _described(setup, terms, weights, batches, duration)
            if abs(finding.size) * (duration if terms[0].kind == "specific" else 1) >= _LEAST_EFFECT:
                found.append((turn, -statistic, finding))
                turn += 1
    return [finding for *_, finding in sorted(found, key=lambda item: item[:2])[:_MOST]]


def _supported(posterior: Posterior, groups: Sequence[dict[int, Term]]) -> list[tuple[float, dict[int, Term], Array]]:
    """Of one source's dependencies, those that the batches prove, the surest first, with statistics and weights.

    A source may surely act although several parameters could carry its effect. Then the one that carries it best
    alone is named.
    """
    indices = [index for group in groups for index in group]
    mean, covariance = posterior.mean[indices], posterior.root[indices] @ posterior.root[indices].T
    precision = np.linalg.inv(covariance)
    pull = precision @ mean
    proven, alone = [], []
    for group in groups:
        own = [indices.index(index) for index in group]
        statistic = float(mean[own] @ np.linalg.solve(covariance[np.ix_(own, own)], mean[own]))
        if chdtrc(len(own), statistic) < _CHANCE:
            proven.append((statistic, group, mean[own]))
        weights = np.linalg.solve(precision[np.ix_(own, own)], pull[own])
        alone.append((float(pull[own] @ weights), group, weights))
    best = max(alone, key=lambda item: item[0])
    proven.sort(key=lambda item: -item[0])
    return proven or ([best] if chdtrc(len(best[1]), best[0]) < _CHANCE / len(groups) else [])


def _described(
    setup: Setup, terms: Sequence[Term], weights: Array, batches: Sequence[Batch], duration: float
) -> Finding:
    term, feature = terms[0], terms[0].feature
    per = f"per {setup.operation.model.time_unit or 'unit of time'}"
    if feature is None:
        rate = float(weights[0] / duration)
        text = (
            f"{term.target} is {'lost' if rate < 0 else 'formed'} at a further specific rate of {abs(rate):.2g} {per}"
        )
        return Finding(term.target, None, rate, text)

    if feature.kind == "exposure":
        effects, cause = weights[0] * np.linspace(0, 1, _GRID), f"over a batch's exposure to {feature.source}"
    else:
        values = np.linspace(*_seen(feature.source, batches, feature.seen.low, feature.seen.span), _GRID)
        effects = np.array([[item.feature.of(value) for item in terms if item.feature] for value in values]) @ weights
        # Past an optimum, it is the side beyond it that the model lacks.
        turn = int(np.argmax(np.abs(effects - effects[-1])))
        effects, cause = effects[turn:], f"as {feature.source} rises from {values[turn]:.3g} to {values[-1]:.3g}"
    change = float(effects[-1] - effects[0])
    verb = "falls" if change < 0 else "rises"
    if term.kind == "specific":
        text = f"the specific rate of {term.target} {verb} by {abs(change) / duration:.2g} {per} {cause}"
        return Finding(term.target, feature.source, change / duration, text)
    share = float(np.expm1(np.clip(change, -10, 10)))
    subject = term.target if term.kind == "parameter" else f"the rate of {term.target}"
    size = f"by {abs(share):.0%}" if share < 1 else f"{1 + share:.2g}-fold" if share < 99 else "over 100-fold"
    return Finding(term.target, feature.source, share, f"{subject} {verb} {size} {cause}")


def _seen(name: str, batches: Sequence[Batch], low: float, span: float) -> tuple[float, float]:
    """The range of a quantity in the batches' settings or readings, or else the feature's own."""
    parts = []
    for batch in batches:
        if name in batch.settings and name not in batch.model.states:
            value = batch.settings[name]
            parts.append(np.array(value.values if isinstance(value, Profile) else [value] * isinstance(value, float)))
        elif name in batch.readings:
            parts.append(np.maximum(batch.readings[name].values, min(low, 0.0)))
    values = np.concatenate([np.zeros(0), *parts])
    return (float(values.min()), float(values.max())) if len(values) and np.ptp(values) else (low, low + span)
