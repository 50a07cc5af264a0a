"""Derived invariant tracking on simulated plants that differ from its model: limits, yield, and the guard's cost.

python benchmarks/control_limits.py [--plants 4] [--seed 0] [--noise 0] [--guarded-only] [PROCESS ...]
"""

import argparse
import time

import numpy as np

import pyomo_bio as pb

SPREAD = 0.2  # each named parameter of a plant lies within this share of the model's
PASSED = 0.005


def culture(growth, parameters, horizon, limit):
    """A made-up fed-batch."""
    model = pb.Model("culture")
    for name, value in parameters.items():
        model.parameter(name, value)
    model.input("F", 0.02, bounds=(0, 0.25))
    model.define("mu", growth)
    model.rate(model.state("X", 0.8), "(mu - F/V)*X")
    model.rate(model.state("S", 3, nonnegative=True), "F/V*(180 - S) - mu*X/Y")
    model.rate(model.state("V", 1), "F")
    return model, pb.Problem(horizon=horizon, maximize="X*V", path=[limit], vary={"F": pb.Stages(16)}), ["mu_max", "Y"]


def reactor():
    """A made-up semi-batch reaction, limited by its heat."""
    model = pb.Model("reactor")
    model.parameter("k", 0.6)
    model.parameter("A_in", 4)
    model.input("F", 0.02, bounds=(0, 0.3))
    model.rate(model.state("A", 0, nonnegative=True), "F/V*(A_in - A) - k*A*B")
    model.rate(model.state("B", 2, nonnegative=True), "-k*A*B - F/V*B")
    model.rate(model.state("C", 0), "k*A*B*V")
    model.rate(model.state("T", 0), "10*k*A*B - 1.5*T")
    model.rate(model.state("V", 1), "F")
    return model, pb.Problem(horizon=8, maximize="C", path=["T <= 1"], vary={"F": pb.Stages(16)}), ["k", "A_in"]


def library(name, varied):
    study = pb.load_study(name)
    return study.model, study.problem.replace(terminal=()), varied


PROCESSES = {
    "inhibited": lambda: culture("mu_max*S/(0.8 + S + S^2/20)", {"mu_max": 0.45, "Y": 0.45}, 14, "X <= 18"),
    "uptake": lambda: culture("mu_max*S/(1.5 + S)", {"mu_max": 0.4, "Y": 0.5}, 14, "mu*X <= 2.5"),
    "substrate": lambda: culture("mu_max*S/(1.5 + S)", {"mu_max": 0.35, "Y": 0.5}, 12, "S <= 5"),
    "heat": reactor,
    "yeast": lambda: library("yeast", ["qs_crit", "Y_ox"]),
    "biomass": lambda: library("biomass_limited", ["mu_m", "Y_x"]),
}


class Timed(pb.Controller):
    def __init__(self, inner):
        self.inner, self.seconds = inner, []

    def start(self):
        self.inner.start()

    def step(self, *arguments):
        began = time.process_time()
        inputs = self.inner.step(*arguments)
        self.seconds.append(time.process_time() - began)
        self.next_call = self.inner.next_call
        return inputs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("processes", nargs="*", default=list(PROCESSES))
    parser.add_argument("--plants", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--noise", type=float, default=0.0, help="of each reading, as a share of it")
    parser.add_argument("--guarded-only", action="store_true")
    arguments = parser.parse_args()
    print("| Process | Guard | Passed by over 0.5% | Worst excess | Mean objective | Mean step (ms) |")
    for name in arguments.processes:
        model, problem, varied = PROCESSES[name]()
        random = np.random.default_rng([arguments.seed, list(PROCESSES).index(name)])
        factors = random.uniform(1 - SPREAD, 1 + SPREAD, (arguments.plants, len(varied)))
        plants = [
            model.with_values(dict(zip(varied, row * [*map(model.value_of, varied)], strict=True))) for row in factors
        ]
        options = {"problem": problem, "samples": problem.horizon / 60}
        noise = dict.fromkeys(model.states, pb.Measurement(relative=arguments.noise)) if arguments.noise else None
        for guard in (True,) if arguments.guarded_only else (False, True):
            controller = Timed(
                pb.InvariantTracking(
                    model, guard=guard, estimator=pb.Estimator("direct", measurements=noise), **options
                )
            )
            batches = [pb.simulate_control(plant, controller, measurements=noise, **options) for plant in plants]
            excess = np.array([batch.limits[0].violation / batch.limits[0].scale for batch in batches])
            cells = [f"{np.sum(excess > PASSED)} of {len(plants)}", f"{excess.max():.2%}"]
            cells += [
                f"{np.mean([batch.objective for batch in batches]):.4g}",
                f"{1e3 * np.mean(controller.seconds):.2f}",
            ]
            print(f"| {name} | {'yes' if guard else 'no'} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
