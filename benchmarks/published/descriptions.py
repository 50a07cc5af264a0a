"""The Bayesian against the normal description of uncertainty: Tables 3-3 and 3-4 of Mandur's thesis (2014).

The thesis has one draw of the noise. To try hundreds, the model is tabulated once over its parameters and the
decisions; a posterior and a robust optimum are then sums over that table. A few draws check pyomo_bio against it.
"""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

import pyomo_bio as pb
from published.penicillin import (
    FULL_FEED,
    NOISE,
    PROBLEM,
    STUDY,
    TABLE_3_3,
    TIMES,
    VARIANCES_3_3,
    first_batch,
    model_of,
)
from published.rows import Results, Row, column, interval, table
from pyomo_bio.arrays import Array
from pyomo_bio.kernels.batches import Batches
from pyomo_bio.kernels.settings import Integration

TABLE_3_4 = {  # S0, F and the plant's product, for the normal description and then for the Bayesian
    "K_X": ((12.54, 0.078, 164.12), (38.04, 0.150, 328.02)),
    "K_P": ((31.74, 0.277, 484.45), (29.38, 0.277, 479.06)),
    "K_I": ((26.35, 0.0797, 191.55), (22.91, 0.0799, 191.83)),
    "K_X, K_I": ((26.87, 0.0734, 173.10), (29.16, 0.1009, 235.87)),
}
MOMENTS_3_4 = {  # the mean and the variance of the model's product at the normal description's optimum
    "K_X": (53.01, 28.83),
    "K_P": (86.58, 11.80),
    "K_I": (30.55, 14.09),
    "K_X, K_I": (17.65, 12.58),
}
DESCRIPTIONS = ("normal", "Bayesian")
WEIGHTS = (1, 0.1, 0.02)  # of the variance; chapter 3 does not give it, and chapter 5 has the last
PRIORS = ("wide", "narrow")  # uniform up to the bound of 5, or to 10 times the value in Table 3-3
DRAWS = 200
DECISIONS = np.array(list(itertools.product(np.linspace(0.1, 100, 26), np.linspace(0.01, FULL_FEED, 12))))  # S0, F
_CELLS = 40  # for each parameter, evenly in the logarithm


def _samples(model: pb.Model, outputs: str, times: Array, **changes: Any) -> Array:
    """(batches, times, outputs)"""
    batches = Batches(model, TIMES[-1], outputs=[model[name] for name in outputs], times=times)
    return batches.run(batches.varied(changes), Integration("stiff", 1e-5)).samples


def _products(model: pb.Model, **changes: Any) -> Array:
    return _samples(model, "PV", TIMES[-1:], **changes)[:, 0].prod(axis=1)


def tabulated(seeds: list[int], names: list[str]) -> list[dict[str, Any]]:
    """For each draw, the plant's product at the optimum of problem 3.34, by prior, weight and description."""
    model, sds = model_of("thesis"), np.array([item.sd for item in NOISE.values()])
    axes = [np.geomspace(TABLE_3_3[name] / 30, 5, _CELLS) for name in names]
    points = np.array(list(itertools.product(*axes)))  # (points, names)

    def predicted(values: Array) -> Array:  # (points, readings), in standard deviations
        return (_samples(model, "XPS", TIMES, **dict(zip(names, values.T, strict=True))) / sds).reshape(len(values), -1)

    outputs, values = predicted(points), dict(zip(names, points.T, strict=True))
    products = np.array([_products(model, S0=s0, F=feed, **values) for s0, feed in DECISIONS])  # (decisions, points)
    earned = _products(STUDY.plant, S0=DECISIONS[:, 0], F=DECISIONS[:, 1])
    is_near = (points <= 10 * np.array([TABLE_3_3[name] for name in names])).all(axis=1)
    results = []
    for seed in seeds:
        run = first_batch(seed)
        readings = np.column_stack([run.series(name).values for name in NOISE]) / sds
        misfits = np.sum((outputs - readings.ravel()) ** 2, axis=1)
        result = {}
        for prior, inside in zip(PRIORS, (np.ones(len(points), bool), is_near), strict=True):
            fitted = points[inside][misfits[inside].argmin()]
            nudged = predicted(fitted * (1 + 1e-2 * np.eye(len(names) + 1, len(names), -1)))
            linearized = np.sum(((points / fitted - 1) @ (nudged[1:] - nudged[0]) / 1e-2) ** 2, axis=1)
            for description, squares in zip(DESCRIPTIONS, (linearized, misfits), strict=True):
                # A cell's width is proportional to its value.
                shares = special.softmax(np.where(inside, np.log(points).sum(axis=1) - squares / 2, -np.inf))
                mean = products @ shares
                variance = products**2 @ shares - mean**2
                for weight in WEIGHTS:
                    result[f"{prior} {weight} {description}"] = earned[np.argmax(mean - weight * variance)]
        results.append(result)
    return results


def optimum(seed: int) -> dict[str, float]:
    """The same by pyomo_bio, for K_X and K_I with the wide prior."""
    given = {"model": model_of("thesis"), "runs": first_batch(seed), "estimate": ["K_X", "K_I"], "measurements": NOISE}
    result = {}
    for description, estimate in zip(DESCRIPTIONS, (pb.fit(**given), pb.posterior(**given)), strict=True):
        best = pb.robust_optimize(estimate.model, estimate, criterion="mean-variance", weight=0.02, **PROBLEM)
        result[description] = best.run_on(STUDY.plant).objective
    return result


def printed(seed: int) -> dict[str, Any]:
    """What the printed equations make of the thesis's own figures."""
    batches = []
    for example, pair in TABLE_3_4.items():
        for description, (s0, feed, product) in zip(DESCRIPTIONS, pair, strict=True):
            course = pb.simulate(STUDY.plant, TIMES[-1], set={"S0": s0, "F": feed})
            figures = (product, course["P"][-1] * course["V"][-1], course["V"][-1])
            batches.append([example, description, s0, feed, *map(round, figures)])
    errors = []
    for name, value in TABLE_3_3.items():
        errors.append([name, value, f"{VARIANCES_3_3[name][0] ** 0.5:.3f}"])
        for fit in ("thesis", "library"):
            slopes = pb.simulate(model_of(fit), times=TIMES, sensitivities=[name]).sensitivities
            information = sum(np.sum((slopes[output][name] / item.sd) ** 2) for output, item in NOISE.items())
            errors[-1].append(f"{information**-0.5:.3f}")
    return {"batches": batches, "errors": errors, "moments": [_moments(example, seed) for example in TABLE_3_4]}


def _moments(example: str, seed: int) -> list[Any]:
    """A line of published and own moments of the product, for the same decisions and the same parameter density."""
    names, (s0, feed, _) = example.split(", "), TABLE_3_4[example][0]
    means, sds = [TABLE_3_3[name] for name in names], np.sqrt(VARIANCES_3_3[example])
    draws = np.random.default_rng(seed).normal(means, sds, (4000, len(names)))
    draws = draws[(draws > 0).all(axis=1)]
    products = _products(model_of("thesis"), S0=s0, F=feed, **dict(zip(names, draws.T, strict=True)))
    mean, variance = MOMENTS_3_4[example]
    return [example, mean, round(products.mean()), variance, round(products.var())]


ROWS = {
    "printed figures": Row(printed, seeds=1),
    **{example: Row(tabulated, {"names": example.split(", ")}, block=DRAWS, seeds=DRAWS) for example in TABLE_3_4},
    "K_X, K_I by pyomo_bio": Row(optimum, seeds=3),
}


def tables(results: Results) -> list[str]:
    lines = []
    for example, prior, weight in itertools.product(TABLE_3_4, PRIORS, WEIGHTS):
        if example in results:
            normal, bayesian = (column(results[example], f"{prior} {weight} {name}") for name in DESCRIPTIONS)
            first, second = (product for _, _, product in TABLE_3_4[example])
            gains = bayesian - normal
            shares = [f"{np.mean(case):.0%}" for case in (gains > 0, gains < 0, gains >= second - first)]
            means = [f"{normal.mean():.0f}", f"{bayesian.mean():.0f}", interval(np.mean, gains, style="+.0f")]
            lines.append([example, prior, weight, f"{second - first:+.0f}", *means, *shares])
    checks = [
        [seed, *(f"{ours[name]:.0f}, {summed[f'wide 0.02 {name}']:.0f}" for name in DESCRIPTIONS)]
        for seed, (ours, summed) in enumerate(
            zip(results.get("K_X, K_I by pyomo_bio", []), results.get("K_X, K_I", []), strict=False)
        )
    ]
    (checked,) = results.get("printed figures", [{"batches": [], "errors": [], "moments": []}])
    settings = ["Uncertain", "Prior", "Weight", "Published gain"]
    batch = ["Uncertain", "Description", "S0", "F", "Product, published", "On the printed plant", "Its volume"]
    errors = ["Parameter", "Published value", "Published", "Thesis fit", "Library fit"]
    return [
        table(
            "The plant's product (g) at the robust optimum",
            [*settings, *DESCRIPTIONS, "Gain", "Draws that gain", "That lose", "That gain as published"],
            lines,
        ),
        table("The same by pyomo_bio, and by the table", ["Seed", *DESCRIPTIONS], checks),
        table("The decisions of Table 3-4", batch, checked["batches"]),
        table("Standard errors from the first batch", errors, checked["errors"]),
        table(
            "The model's product at the decisions of Table 3-4, with the variances of Table 3-3",
            ["Uncertain", "Mean (g), published", "Thesis fit", "Variance (g²), published", "Thesis fit"],
            checked["moments"],
        ),
    ]


def figure(results: Results) -> Figure:
    drawn = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, weight in zip(drawn.subplots(1, len(WEIGHTS), sharex=True, sharey=True), WEIGHTS, strict=True):
        products = [column(results["K_X, K_I"], f"narrow {weight} {name}") for name in DESCRIPTIONS]
        axes.plot(*products, "o", alpha=0.3, label="a draw of the noise")
        axes.plot(*(product for _, _, product in TABLE_3_4["K_X, K_I"]), "*", markersize=14, label="the thesis's draw")
        axes.axline((0, 0), slope=1, color="black", linestyle=":")
        axes.set(xlabel="product (g), normal", ylabel="product (g), Bayesian", title=f"weight {weight}")
    drawn.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return drawn
