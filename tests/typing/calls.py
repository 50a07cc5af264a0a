"""Calls that mypy must accept or refuse. It reads this file, and reports an `ignore` that it has no need for."""

from typing import assert_type

import pyomo_bio as pb


def right(model: pb.Model, run: pb.Run, study: pb.Study) -> None:
    X = model.state("X", "X0")
    model.rate(X, 0)
    model.rate("X", 2 * X)
    model.event(24, {"X": X / 2})
    problem = pb.Problem(horizon=24, maximize=X, vary={"F": pb.Stages(12), "S": None}, terminal=[X <= 2, "V <= 2"])
    fitted = pb.fit(model, [run], ["mu_max", X], method="shooting")
    best = pb.optimize(fitted.model, problem=problem.replace(horizon=36), method="idp")
    pb.optimize(model, horizon=24, minimize=0, integral="F^2", vary=["F"], path="S <= 20")
    pb.robust_optimize(model, fitted, problem=problem, criterion="mean-sd")
    pb.Campaign(model, problem=problem, method="two-step", update=["mu_max"])
    assert_type(best.verification, pb.types.Verification)
    assert_type(study.run("fit"), pb.Fit)
    assert_type(study.problem, pb.Problem)


def wrong(model: pb.Model, run: pb.Run, study: pb.Study, problem: pb.Problem) -> None:
    pb.optimize(model, problem=problem, method="colocation")  # type: ignore[arg-type]
    pb.optimize(model, horizon=24, vary=["F"], maximize=model)  # type: ignore[arg-type]
    pb.optimize(model, horizon=24, vary={"F": 12}, maximize="X")  # type: ignore[dict-item]
    pb.optimize(model, horizon="24", vary=["F"], maximize="X")  # type: ignore[arg-type]
    pb.optimize(model, horizon=24, vary=["F"], maximise="X")  # type: ignore[call-arg]
    pb.fit(model, [run], estimate=[0.4])  # type: ignore[list-item]
    model.rate("X", None)  # type: ignore[arg-type]
    print(study.run("optimize").objectve)  # type: ignore[attr-defined]
    pb.Stages(12, "ramp")  # type: ignore[arg-type]
    pb.Campaign(model, problem=problem, method="twostep")  # type: ignore[arg-type]
    pb.robust_optimize(model, {}, problem=problem, criterion="worst")  # type: ignore[arg-type]
