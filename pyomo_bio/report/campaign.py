"""The reports of campaigns, and their blank data sheets."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_bio.campaign.adequacy import Adequacy
from pyomo_bio.campaign.campaign import Campaign
from pyomo_bio.campaign.compare import CampaignComparison
from pyomo_bio.campaign.result import CampaignResult
from pyomo_bio.campaign.status import CampaignStatus, Decided, Finding, Request, Told, broken, flat
from pyomo_bio.errors import InputError
from pyomo_bio.model.profile import Profile
from pyomo_bio.recipe.digits import listed, with_unit, written
from pyomo_bio.recipe.outlook import objective_name
from pyomo_bio.recipe.result import BatchRecipe
from pyomo_bio.report.history import History
from pyomo_bio.report.report import Part, counted
from pyomo_bio.spreadsheets import as_csv
from pyomo_bio.storage import write_atomically

RECIPES = "recipes"  # a folder of their own, so that no table of set points is taken for a data sheet
_NONE_WITHIN = "none that kept the limits and has a final reading of the objective"


def campaign_parts(result: CampaignResult, recipe: BatchRecipe | str) -> list[Part]:
    history = History.of_simulation(result)
    passed = sum(bool(record.violations) for record in result.batches)
    first = history.figure_of(result.batches[0].plant_objective)
    last = history.figure_of((result.iterations or result.batches)[-1].plant_objective)
    facts: dict[str, Any] = {"First batch": first, "Best so far": history.best() or _NONE_WITHIN}
    if result.iterations:
        facts |= {"Last recommendation": last, "Predicted for it": history.figure_of(result.predicted_objective)}
    facts |= {"Plant batches": len(result.batches), **history.limit_facts()}
    solves = ", ".join(f"{count} by {method}" for method, count in result.solves.items())
    made = counted(len(result.batches), "batch", "batches")
    main = Part(
        f"Campaign by {result.method} on a simulated plant",
        answer=[
            f"In {made} on the simulated plant, {result.method} took {objective_name(history.setup.operation)} "
            f"from {first} to {last}{' for its last recommendation' if result.iterations else ''}.",
            f"The best batch within the limits was {history.best()}."
            if history.best()
            else "No batch kept the limits.",
            f"{passed or 'None'} of the batches broke a limit; a real plant may differ from this one in other ways.",
        ],
        facts=facts,
        notes=[*_lacks(result.findings), *(["The campaign met its rule for stopping."] if result.converged else [])],
        figures={"forecasts": history.plot},
    )
    record = Part(
        "The campaign, round by round",
        facts={"Programs solved": solves} if solves else {},
        tables={"iterations": result.to_frame()},
        long_tables={"batches": lambda: result.to_frame(batches=True)},
        figures={"campaign": result.plot, "prediction": result.plot_prediction},
        is_diagnostic=True,
    )
    if isinstance(recipe, str):
        main.notes.append(recipe)
        return [main, record]
    return [main, Part("The last recommendation", recipes={"recipe": recipe}), record]


def comparison_part(result: CampaignComparison) -> Part:
    failures = [(label, *item) for label, score in result.methods.items() for item in score.failures.items()]
    scores = result.methods
    ranked = sorted(scores, key=lambda label: scores[label].median_batches_to_99 or math.inf)
    medians = {label: scores[label].median_batches_to_99 for label in ranked}
    needed = [f"{written(count)} for {label}" for label, count in medians.items() if count]
    finals = [f"{written(scores[label].final_objective, 4)} for {label}" for label in ranked]
    passed = [f"{scores[label].violations} for {label}" for label in ranked]
    quickest = f"{ranked[0]} was quickest to come" if scores[ranked[0]].median_batches_to_99 else "no method came"
    return Part(
        "Campaigns compared on a simulated plant",
        answer=[
            f"In the median of {counted(len(result.seeds), 'seed')}, {quickest} within 1% of the plant's optimum "
            f"of {written(result.optimum, 4)}.",
            f"The batches that this took were {listed(needed, len(needed))}."
            if needed
            else f"The final objectives were {listed(finals, len(finals))}.",
            f"Batches that passed a limit: {listed(passed, len(passed))}.",
        ],
        facts={"The plant's optimum": result.optimum, "Seeds": len(result.seeds)},
        tables={"comparison": result.to_frame()},
        notes=[f"{label}, seed {seed}, failed: {why}" for label, seed, why in failures],
        figures={"comparison": result.plot},
    )


def adequacy_part(result: Adequacy) -> Part:
    facts = {"Adequate": result.adequate, "Checked at": _listed(result.decisions), "Fitted": _listed(result.parameters)}
    return Part(
        "Model adequacy",
        answer=[
            "The model is adequate here: fitting alone can settle at these decisions."
            if result.adequate
            else "The model is not adequate here: fitting alone cannot settle at these decisions.",
            "So the two-step method may do, though the default method does not depend on that."
            if result.adequate
            else "So use a method that corrects the model, such as the default one.",
        ],
        facts={**facts, "The model's optimum": _listed(result.model_optimum)},
        tables={"adequacy": result.to_frame()},
        notes=["The two-step method cannot settle at these decisions."] * (not result.adequate),
    )


def request_part(request: Request, recipe: BatchRecipe | str, sheet: Path | None = None) -> Part:
    """The request's exact figures are diagnostics, unless it has no recipe."""
    exact: dict[str, Any] = {"Why": request.reason}
    exact |= {f"Set {name}": value for name, value in request.decisions.items() if not isinstance(value, Profile)}
    for name, value in request.predicted.items():
        if name in request.intervals:
            low, high = request.intervals[name]
            exact[f"Predicted {name}"] = f"{value:.4g} (90% interval {low:.4g} to {high:.4g})"
        elif value is not None:
            exact[f"Predicted {name}"] = value
    if request.sd is not None and not request.intervals:
        exact["Objective's standard deviation"] = request.sd
    stem = f"batch-{request.number:03}"
    tables = {
        f"{stem}-{name}": pd.DataFrame(
            {"from t" if value.interpolation == "step" else "at t": value.times, f"set {name}": value.values}
        )
        for name, value in request.decisions.items()
        if isinstance(value, Profile)
    }
    title = f"Run batch {request.number}" + (" (a probe)" if request.kind == "probe" else "")
    files = {"Data sheet": str(sheet)} if sheet else {}
    if isinstance(recipe, str):
        return Part(title, exact | files, tables, notes=[recipe])
    if sheet:
        files["Recipe to print"] = str(sheet.parent / RECIPES / f"{stem}.html")
    long_tables: dict[str, Any] = {name: frame.copy for name, frame in tables.items()}
    return Part(title, details=files, long_tables=long_tables, recipes={f"{RECIPES}/{stem}": recipe})


def told_part(title: str, told: Told, still_open: Sequence[Request], history: History) -> Part:
    measured = None if told.objective is None else history.figure_of(told.objective)
    numbers = [str(request.number) for request in still_open]
    facts = {"Applied": _some(history.settings(told.decisions)), "Measured objective": measured}
    facts["Next"] = f"batch {', '.join(numbers)}" if numbers else "campaign ask"
    notes = [f"Its readings pass {broken(told.violations)}."] if told.violations else []
    heading = f"{title} {told.name}" + (" as failed" if told.failed else "")
    return Part(heading, facts, notes=[*notes, *told.notes])


def changed_answer(title: str, batches: Sequence[Told], status: CampaignStatus, history: History) -> list[str]:
    """For `tell` and `undo`."""
    names = [
        told.name
        + (" as failed" if told.failed else "" if told.objective is None else f" ({history.figure_of(told.objective)})")
        for told in batches
    ]
    step = f"{_open_batches(status)} still open" if status.open else "use `campaign ask` for the next"
    passed = [f"The readings of {told.name} pass {broken(told.violations)}." for told in batches if told.violations]
    return [f"{title} {listed(names)}; {step}.", _best_sentence(history), *passed[:1]]


def _open_batches(status: CampaignStatus) -> str:
    numbers = [str(request.number) for request in status.open]
    return f"batch {numbers[0]} is" if len(numbers) == 1 else f"batches {listed(numbers, 8)} are"


def _best_sentence(history: History) -> str:
    if history.best():
        return f"The best batch so far is {history.best()}."
    return (
        "No batch so far has a measured objective within the limits."
        if history.names
        else "No batch has been told yet."
    )


def status_parts(status: CampaignStatus, history: History, journal: Path, requests: Sequence[Part]) -> list[Part]:
    """The next recipes, and the campaign so far. Several recipes come after it, so that it is not buried."""
    recipes = [recipe for part in requests for recipe in part.recipes.values()]
    so_far = _so_far(status, history, journal)
    plan = Part(f"Next batches of {history.setup.operation.model.name}", answer=_next_answer(status, history, recipes))
    if len(recipes) == 1:
        plan.title = f"Next batch of {history.setup.operation.model.name}"
    if recipes:
        plan.figures["next"] = lambda: recipes[0].plot(*recipes[1:])
    if len(recipes) > 1:
        rows = [(recipe._contents.plan.label, *recipe.answer[:2]) for recipe in recipes]
        plan.long_tables["next_batches"] = lambda: pd.DataFrame(rows, columns=["batch", "do", "expect"])
        return [plan, so_far, *requests]
    if not status.open:
        so_far.answer = plan.answer
        return [so_far]
    return [*requests, plan, so_far]


def _next_answer(status: CampaignStatus, history: History, recipes: Sequence[BatchRecipe]) -> list[str]:
    if len(recipes) == len(status.open) == 1:
        return list(recipes[0].answer)
    if status.changed or not status.open:
        step = "Use `campaign ask` for the next batch."
        if status.converged and not status.changed:
            step = "The campaign has met its rule for stopping, so keep to the best operation known."
        return [step, _best_sentence(history), *status.notes[-1:]]
    numbers = listed([str(request.number) for request in status.open], 8)
    word = "batches" if len(status.open) > 1 else "batch"
    step = f"Run {word} {numbers} by the settings below, and tell the readings as they come."
    known = [recipe for recipe in recipes if math.isfinite(recipe.objective)]
    if not known:
        return [step, _best_sentence(history)]
    low, high = (pick(recipe.objective for recipe in known) for pick in (min, max))
    expected = (
        f"Expect {objective_name(history.setup.operation)} between {written(low, 4)} and {history.figure_of(high)}"
    )
    if ends := [end for recipe in known for end in recipe.interval or ()]:
        expected += f", with 90% intervals that reach from {written(min(ends), 4)} to {history.figure_of(max(ends))}"
    gravest = min(
        recipes,
        key=lambda recipe: (recipe.verified, *(not recipe._contents.has_limit(state) for state in ("broken", "binds"))),
    )
    is_common = all(recipe.answer[2] == gravest.answer[2] for recipe in recipes)
    caution = gravest.answer[2] if is_common else f"For {gravest._contents.plan.label}: {gravest.answer[2]}"
    return [step, f"{expected}.", caution]


def _so_far(status: CampaignStatus, history: History, journal: Path) -> Part:
    part = Part(
        f"Campaign by {status.method}", {"Batches made": len(status.batches)}, details={"Journal": str(journal)}
    )
    part.notes = [*_lacks(status.findings), *status.notes]
    if not status.batches:
        return part
    part.facts |= {"Best so far": history.best() or _NONE_WITHIN, **history.limit_facts()}
    if status.forecasts:
        held = sum(item.held for item in status.forecasts)
        part.facts["Forecasts that held"] = f"{held} of {len(status.forecasts)}; nine in ten should"
        part.long_tables["forecasts"] = lambda: pd.DataFrame(status.forecasts)
    if status.method == "pooled" and status.parameters and not status.findings:
        part.facts["What the model lacks"] = "nothing that the batches so far prove"
    if status.recommendation:
        part.facts["Best operation known"] = _some(history.settings(status.recommendation))
    if status.parameters:
        part.details["Parameters"] = _listed(status.parameters)
    part.tables = {"history": history.to_frame(status.batches)}
    part.long_tables["batches"] = status.to_frame
    part.figures, part.detail_figures = {"forecasts": history.plot}, {"campaign": status.plot}
    return part


def write_sheet(campaign: Campaign, request: Request, folder: Path) -> Path:
    """A sheet that exists may hold readings, so it is left as it is."""
    path = folder / f"batch-{request.number:03}.csv"
    if not path.exists():
        blank = pd.DataFrame(campaign.sheet(request)).fillna(math.nan)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write_atomically(path, as_csv(blank))
        except OSError as error:
            raise InputError(
                f"cannot write {str(path)!r} ({error.strerror}); choose another folder with --out"
            ) from None
    return path


def _lacks(findings: Sequence[Finding]) -> list[str]:
    return [f"Against the model, {finding.text}." for finding in findings]


def _some(settings: Mapping[tuple[str, str], float]) -> str:
    return listed([f"{name} = {with_unit(value, unit)}" for (name, unit), value in settings.items()], 12, ", ")


def _listed(values: Decided | Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in flat(values).items())
