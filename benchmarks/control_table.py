"""Table 2 of Srinivasan, Bonvin, Visser and Palanki (2003), on a simulated plant, beside the paper's figures.

Usage: python benchmarks/control_table.py [--realizations 50] [--workers N] [--checkpoint DIR] [--only NAME]
"""

import argparse
import time

import pyomo_bio as pb

YIELDS = [0.3, 0.35, 0.4, 0.45, 0.5]
PROBLEM = {"horizon": 150, "maximize": "P", "path": ["X <= 3.7"], "vary": {"u": pb.Stages(40)}}
DISTURBANCES = {"S_in": pb.Disturbance(sd=25, every=1)}
PAPERS_BACKOFF = 0.19
PAPER = {
    "nominal": [1.67, 1.67, 1.68, 1.68, 1.68],
    "robust": [1.26, 1.36, 1.46, 1.55, 1.63],
    "repeated 2": [1.50, 1.55, 1.60, 1.62, 1.63],
    "repeated 4": [1.57, 1.60, 1.63, 1.64, 1.64],
    "repeated 16": [1.64, 1.65, 1.65, 1.65, 1.66],
    "repeated 150": [1.66, 1.67, 1.67, 1.68, 1.68],
    "invariant": [1.66, 1.67, 1.67, 1.68, 1.68],
}


def controllers(model):
    made = {"robust": pb.OpenLoop(model, backoff=PAPERS_BACKOFF, **PROBLEM)}
    estimator = pb.Estimator(parameters=["Y_x"], disturbances=DISTURBANCES)
    for count in (2, 4, 16, 150):
        # The paper gives only the open loop's backoff. Errors add up as the root of the time between solves.
        backoff = PAPERS_BACKOFF / count**0.5
        made[f"repeated {count}"] = pb.RepeatedOptimization(
            model, schedule=count, backoff=backoff, estimator=estimator, **PROBLEM
        )
    for name, backoff, first, second in (
        ("invariant", 0.0, "X >= 0.96*3.7", "X >= 3.7"),
        ("invariant, early switch", 0.01, "X + 0.5*S >= 3.69", ["X >= 3.69", "S <= 0.01"]),
    ):
        arcs = [
            pb.Arc(track="S == 0.5", until=first),
            pb.Arc(value=0, until=second),
            pb.Arc(track="X <= 3.7", through="S"),
        ]
        made[name] = pb.InvariantTracking(model, arcs, backoff=backoff, samples=1, **PROBLEM)
    made["invariant, derived"] = pb.InvariantTracking(model, samples=1, **PROBLEM)
    return made


def show(title, cells):
    print(f"\n{title}\n\n| Y_x | " + " | ".join(cells) + " |\n|" + "---|" * (len(cells) + 1))
    for row, value in enumerate(YIELDS):
        print(f"| {value} | " + " | ".join(column[row] for column in cells.values()) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realizations", type=int, default=50)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--checkpoint")
    parser.add_argument("--only", help="run the strategies whose names hold this text", default="")
    arguments = parser.parse_args()
    began, model = time.process_time(), pb.load_study("biomass_limited").model
    means = {"nominal": [pb.optimize(model.with_values(Y_x=y), method="shooting", **PROBLEM).objective for y in YIELDS]}
    result = pb.compare_control(
        model,
        {name: made for name, made in controllers(model).items() if arguments.only in name},
        cases={"Y_x": YIELDS},
        realizations=arguments.realizations,
        samples=1,
        disturbances=DISTURBANCES,
        workers=pb.Workers(arguments.workers, arguments.checkpoint),
        **PROBLEM,
    )
    violations = {}
    for row in result.summary:
        means.setdefault(row["strategy"], []).append(row["mean"])
        worst = f" ({row['limits'][0]['worst_violation']:.3f})" * bool(row["broken"])
        violations.setdefault(row["strategy"], []).append(f"{row['broken']}{worst}")
    cells = {
        name: [f"{mean:.3f}" + (f" ({PAPER[name][k]:.2f})" if name in PAPER else "") for k, mean in enumerate(column)]
        for name, column in means.items()
    }
    show(f"Mean P in g/L over {arguments.realizations} realizations, with the paper's figure in brackets", cells)
    show("Batches that broke X <= 3.7, with the worst excess in g/L", violations)
    gaps = [
        abs(mean - paper) for name in PAPER.keys() & means for mean, paper in zip(means[name], PAPER[name], strict=True)
    ]
    print(f"\nLargest difference from the paper: {max(gaps):.3f}; cells past 0.03: {sum(gap > 0.03 for gap in gaps)}")
    print(f"Largest standard error: {max((row['sd'] or 0) / row['realizations'] ** 0.5 for row in result.summary):.4f}")
    tally = {
        key: sum(b["counts"].get(key, 0) for b in result.batches) for key in ("solves", "relaxed", "failed", "late")
    }
    print(f"Re-optimizations: {tally}; CPU seconds in this process: {time.process_time() - began:.0f}")


if __name__ == "__main__":
    main()
