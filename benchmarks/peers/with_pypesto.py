"""One PEtab problem fitted by pyPESTO with libroadrunner, from scattered starts, until its CPU time is spent.

pyPESTO 0.7's own importer for libroadrunner takes one noise for each observable and condition, which rules out Bruno
and Fiedler. So the objective is written out here, for format 1 with normal noise and no steady states.

It imports nothing of pyomo_bio, so it can run in an environment of its own. It prints one JSON object.
Usage: with_pypesto.py PROBLEM.yaml SECONDS SEED
"""

import contextlib
import json
import logging
import sys
import time

import numpy as np
import petab.v1 as petab
import pypesto
import pypesto.optimize
import roadrunner
import sympy
from petab.v1.math import sympify_petab

STEP = 1e-5  # of L-BFGS-B's differences, on the log scale; its default of 1e-8 is the integrator's own tolerance


class Objective:
    """The negative log likelihood, of the free parameters on their own scales."""

    def __init__(self, tables):
        self.tables = tables
        self.runner = roadrunner.RoadRunner(str(tables.model.to_sbml_str()))
        self.free, self.scales = tables.x_free_ids, tables.parameter_df.parameterScale[tables.x_free_ids].tolist()
        self.values = tables.parameter_df.nominalValue.to_dict()
        self.in_model = [name for name in self.values if name in self.runner.model.getGlobalParameterIds()]
        self.species = list(self.runner.model.getFloatingSpeciesIds())
        self.conditions = [self._condition(*item) for item in tables.measurement_df.groupby("simulationConditionId")]

    def _condition(self, name, rows):
        settings = self.tables.condition_df.loc[name].drop("conditionName", errors="ignore").to_dict()
        times = np.union1d(0.0, rows.time)
        states = sympy.symbols([f"x{k}" for k in range(len(times) * len(self.species))])
        terms = []
        for row in rows.to_dict("records"):
            first = np.searchsorted(times, row["time"]) * len(self.species)
            known = {species: states[first + k] for k, species in enumerate(self.species)}
            for kind in ("observable", "noise"):
                parts = petab.split_parameter_replacement_list(row.get(f"{kind}Parameters"))
                known |= {f"{kind}Parameter{k}_{row['observableId']}": sympify_petab(v) for k, v in enumerate(parts, 1)}
            predicted, sd = (
                sympify_petab(self.tables.observable_df.loc[row["observableId"], column])
                for column in ("observableFormula", "noiseFormula")
            )
            term = ((predicted - row["measurement"]) / sd) ** 2 / 2 + sympy.log(sd)
            terms.append(term.xreplace({item: known.get(item.name, item) for item in term.free_symbols}))
        total = sympy.Add(*terms) + len(terms) * np.log(2 * np.pi) / 2
        others = sorted(total.free_symbols - set(states), key=str)
        return settings, times.tolist(), [item.name for item in others], sympy.lambdify([states, others], total, "math")

    def __call__(self, x):
        values = self.values | {name: petab.unscale(v, s) for name, v, s in zip(self.free, x, self.scales, strict=True)}
        total = 0.0
        for settings, times, others, function in self.conditions:
            for name in self.in_model:
                self.runner[name] = values[name]
            for name, given in settings.items():
                self.runner[name] = values[given] if given in values else float(given)
            self.runner.reset()
            try:
                course = self.runner.simulate(times=times, selections=[f"[{name}]" for name in self.species])
                total += function(np.ravel(course).tolist(), [values[name] for name in others])
            except (RuntimeError, ArithmeticError, ValueError):
                return np.inf
        return total


def main(path, seconds, seed):
    logging.disable(logging.CRITICAL)
    roadrunner.Logger.disableLogging()
    np.random.seed(seed)
    began = time.process_time()
    tables = petab.Problem.from_yaml(path)
    objective = Objective(tables)
    # Differences need a tighter tolerance than libroadrunner's default of 1e-6.
    objective.runner.integrator.relative_tolerance = 1e-8
    lower, upper = tables.get_lb(fixed=False, scaled=True), tables.get_ub(fixed=False, scaled=True)
    problem = pypesto.Problem(pypesto.Objective(fun=objective), lower, upper)
    optimizer = pypesto.optimize.ScipyOptimizer(options={"eps": STEP})
    ends = []
    while time.process_time() - began < seconds:
        result = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
        value = result.optimize_result.fval[0]
        ends.append(-value if value is not None and np.isfinite(value) else None)
    spent = time.process_time() - began
    nominal = -objective(tables.x_nominal_free_scaled)
    return {"ends": ends, "seconds": spent, "nominal": nominal, "version": pypesto.__version__}


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        found = main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
    print(json.dumps(found))
