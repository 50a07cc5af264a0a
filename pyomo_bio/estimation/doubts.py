"""The warnings that a fit gives to its models."""

from __future__ import annotations

from pyomo_bio.caveats import Caveat, merged, outliving, undetermined
from pyomo_bio.estimation.result import Fit, linearization_of

_RANKED_UNKNOWNS = 200  # past this, ranking them would take longer than the fit


def with_warnings(fit: Fit) -> Fit:
    """The same fit. Its models, which are its own copies, lose the warnings that it settles and gain its own."""
    problem = linearization_of(fit).problem
    checks = fit.checks()
    weak = [name for name, estimate in fit.parameters.items() if estimate.stderr is None]
    if len(fit.parameters) <= _RANKED_UNKNOWNS:
        weak += [row.parameter for row in fit.estimability().rows if not row.estimable]
    own = undetermined(dict.fromkeys([*weak, *fit.held]))
    if checks.structure_is_wrong and not linearization_of(fit).fault:
        own = (Caveat("structure", checks.misfitted, checks.verdict), *own)
    names = tuple(dict.fromkeys(item.name for item in problem.unknowns))
    if linearization_of(fit).fault:
        own = (Caveat("unsound", names, checks.verdict), *own)
    tested = [row.quantity for row in checks.rows if row.test == "trend"]
    judged = {"structure": tested, "undetermined": [*fit.parameters, *fit.held], "unsound": list(names)}
    earlier = outliving(problem.model.warnings, judged)
    for model in (fit.model, *fit.run_models.values()):
        model.warnings = merged(earlier, own)
    return fit
