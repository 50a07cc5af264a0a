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
from pyomo_bio.report import files
from pyomo_bio.report.report import Part
from pyomo_bio.storage import write_atomically


def campaign_part(result: CampaignResult) -> Part:
    passed = sum(bool(record.violations) for record in result.batches)
    facts: dict[str, Any] = {"First batch": result.batches[0].plant_objective}
    if result.iterations:
        facts |= {"Last recommendation": result.iterations[-1].plant_objective}
        facts |= {"Predicted for it": result.predicted_objective}
    facts |= {"Plant batches": len(result.batches)}
    if result.solves:
        facts |= {"Programs solved": ", ".join(f"{count} by {method}" for method, count in result.solves.items())}
    notes = [f"{passed} of the {len(result.batches)} plant batches broke a limit."] * bool(passed)
    if result.converged:
        notes.append("The campaign met its rule for stopping.")
    return Part(
        f"Campaign by {result.method} on a simulated plant",
        facts=facts,
        tables={"iterations": result.to_frame()},
        notes=[*_lacks(result.findings), *notes],
        long_tables={"batches": lambda: result.to_frame(batches=True)},
        figures={"campaign": result.plot, "prediction": result.plot_prediction},
    )


def comparison_part(result: CampaignComparison) -> Part:
    failures = [(label, *item) for label, score in result.methods.items() for item in score.failures.items()]
    return Part(
        "Campaigns compared on a simulated plant",
        facts={"The plant's optimum": result.optimum, "Seeds": len(result.seeds)},
        tables={"comparison": result.to_frame()},
        notes=[f"{label}, seed {seed}, failed: {why}" for label, seed, why in failures],
        figures={"comparison": result.plot},
    )


def adequacy_part(result: Adequacy) -> Part:
    facts = {"Adequate": result.adequate, "Checked at": _listed(result.decisions), "Fitted": _listed(result.parameters)}
    return Part(
        "Model adequacy",
        facts={**facts, "The model's optimum": _listed(result.model_optimum)},
        tables={"adequacy": result.to_frame()},
        notes=["The two-step method cannot settle at these decisions."] * (not result.adequate),
    )


def request_part(request: Request, sheet: Path | None = None) -> Part:
    facts: dict[str, Any] = {"Why": request.reason}
    facts |= {f"Set {name}": value for name, value in request.decisions.items() if not isinstance(value, Profile)}
    for name, value in request.predicted.items():
        if name in request.intervals:
            low, high = request.intervals[name]
            facts[f"Predicted {name}"] = f"{value:.4g} (90% interval {low:.4g} to {high:.4g})"
        elif value is not None:
            facts[f"Predicted {name}"] = value
    if request.sd is not None and not request.intervals:
        facts["Objective's standard deviation"] = request.sd
    tables = {
        f"batch-{request.number:03}-{name}": pd.DataFrame(
            {"from t" if value.interpolation == "step" else "at t": value.times, f"set {name}": value.values}
        )
        for name, value in request.decisions.items()
        if isinstance(value, Profile)
    }
    title = f"Run batch {request.number}" + " (a probe)" * (request.kind == "probe")
    return Part(title, facts | ({"Data sheet": str(sheet)} if sheet else {}), tables)


def told_part(title: str, told: Told, still_open: Sequence[Request]) -> Part:
    facts = {"Applied": _listed(told.decisions), "Measured objective": told.objective}
    facts["Next"] = f"batch {', '.join(str(r.number) for r in still_open)}" if still_open else "campaign ask"
    notes = [f"Its readings pass {broken(told.violations)}."] * bool(told.violations)
    return Part(f"{title} {told.name}" + " as failed" * told.failed, facts, notes=[*notes, *told.notes])


def status_part(status: CampaignStatus, journal: Path, history: bool = True) -> Part:
    facts: dict[str, Any] = {"Journal": str(journal), "Batches made": len(status.batches)}
    if status.recommendation and status.batches:
        facts["Best operation known"] = _listed(status.recommendation)
    part = Part(f"Campaign by {status.method}", facts, notes=[*_lacks(status.findings), *status.notes])
    if history and status.batches:
        part.tables, part.figures = {"batches": status.to_frame()}, {"campaign": status.plot}
        part.facts |= {"Parameters": _listed(status.parameters)} if status.parameters else {}
    if history and status.forecasts:
        held = sum(item.held for item in status.forecasts)
        part.facts["Forecasts that held"] = f"{held} of {len(status.forecasts)}; nine in ten should"
        part.tables["forecasts"] = pd.DataFrame(status.forecasts)
    return part


def write_sheet(campaign: Campaign, request: Request, folder: Path) -> Path:
    """A sheet that exists may hold readings, so it is left as it is."""
    path = folder / f"batch-{request.number:03}.csv"
    if not path.exists():
        blank = pd.DataFrame(campaign.sheet(request)).fillna(math.nan)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write_atomically(path, files.as_csv(blank))
        except OSError as error:
            raise InputError(
                f"cannot write {str(path)!r} ({error.strerror}); choose another folder with --out"
            ) from None
    return path


def _lacks(findings: Sequence[Finding]) -> list[str]:
    return [f"Against the model, {finding.text}." for finding in findings]


def _listed(values: Decided | Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in flat(values).items())
