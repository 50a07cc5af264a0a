"""A campaign on a real plant: ask which batches to run, and tell how they went."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pyomo_bio import blas, progress
from pyomo_bio.arrays import Array, plain
from pyomo_bio.campaign.adequacy import Adequacy, adequacy_at
from pyomo_bio.campaign.admission import answered, check_told, refuse_twin, with_readings
from pyomo_bio.campaign.batch import Batch, Proposal
from pyomo_bio.campaign.evolutionary import Evolutionary
from pyomo_bio.campaign.extended_correction import ExtendedCorrection
from pyomo_bio.campaign.gradient_correction import GradientCorrection, WeightedGradient
from pyomo_bio.campaign.intake import intake_notes
from pyomo_bio.campaign.journal import Journal, Record
from pyomo_bio.campaign.learner import Learner
from pyomo_bio.campaign.modifier_adaptation import ModifierAdaptation
from pyomo_bio.campaign.pooled.method import Pooled
from pyomo_bio.campaign.readings import OBJECTIVE, OutcomeReader
from pyomo_bio.campaign.record import (
    fingerprint,
    last_requests,
    next_number,
    number_in,
    open_requests,
    stand_in,
)
from pyomo_bio.campaign.setup import MOST_PARALLEL, CampaignKeywords, Setup
from pyomo_bio.campaign.status import CampaignStatus, Finding, Request, Told, decoded
from pyomo_bio.campaign.track_record import outlook_notes, past_forecasts
from pyomo_bio.campaign.two_step import TwoStep
from pyomo_bio.data.run import Run, Series, distinctly_named
from pyomo_bio.errors import InputError, finite, located, one_of, whole
from pyomo_bio.model.model import Model
from pyomo_bio.model.names import name_of
from pyomo_bio.optimization.problem import Problem

METHODS: dict[str, type[Learner]] = {
    "pooled": Pooled,
    "two-step": TwoStep,
    "gradient-correction": GradientCorrection,
    "extended-correction": ExtendedCorrection,
    "weighted-gradient": WeightedGradient,
    "modifier-adaptation": ModifierAdaptation,
    "evolutionary": Evolutionary,
}
_AS_ASKED = 0.02  # of each decision's range: a batch this near to its request is the one that was forecast


class Campaign:
    """Improves a real process from batch to batch.

    journal: the file that holds the campaign between calls and programs; with None it lives in this object.
    problem: as for `optimize`.
    runs: batches that were made before the campaign.

    The method is stated with the keywords of the [campaign] table.
    """

    def __init__(
        self,
        model: Model,
        journal: str | os.PathLike[str] | None = None,
        *,
        problem: Problem | None = None,
        runs: Iterable[Run] = (),
        seed: int = 0,
        **keywords: Unpack[CampaignKeywords],
    ) -> None:
        self._setup = setup = Setup(model, seed, keywords, problem)
        self.method = one_of(setup.options.method, METHODS, "method")
        if setup.options.robust is not None and not issubclass(METHODS[self.method], TwoStep):
            raise InputError(f"{self.method} has no robust objective; remove it, or choose another method", "robust")
        self._learner = METHODS[self.method](setup)
        self._checked_count(setup.options.parallel, "parallel")
        self._blank = self._learner.save()
        self._journal = Journal(journal)
        self._earlier: list[Batch] = []
        for number, run in enumerate(distinctly_named(list(runs)), 1):
            with located(f"runs[{number}]"):
                self._earlier.append(with_readings(setup, Batch.of_run(setup, run), is_earlier=True))
        self._study = fingerprint(setup, self._earlier)
        self._parsed: dict[int, tuple[Record, Batch]] = {}

    def ask(self, count: int | None = None) -> tuple[Request, ...]:
        """The batches to run next. Asking again gives those that are still open; none means that it has converged.

        count: how many are to run side by side, the open ones included; by default the keyword `parallel`.
        """
        count = self._setup.options.parallel if count is None else self._checked_count(count, "count")
        with self._journal.editing() as record, progress.task("the next batches"):
            self._advance(record, count)
            waiting = open_requests(record)
            unknown = [request for request in waiting if "predicted" not in request]
            if unknown:
                learner = self._restored(record["rounds"][-1])
                for request in unknown:
                    vector = self._vector(request["decisions"])
                    request |= plain({"predicted": self._named(learner.predict(vector)), "sd": None})
            return tuple(map(Request.of, waiting))

    def tell(
        self,
        run: Run | None = None,
        *,
        batch: int | None = None,
        applied: Mapping[str, Any] | None = None,
        objective: float | None = None,
        failed: bool = False,
        again: bool = False,
    ) -> Told:
        """Record a finished batch.

        batch: the number of the request that it answers; by default the first that is open.
        applied: inputs and initial values that differed from the request. A run's own `set` does the same.
        objective: the measured objective, where the readings do not give it.
        failed: the batch is kept on record but teaches nothing, and is asked for again.
        again: accept readings that equal those of an earlier batch, as a simulation without noise may give.
        """
        if run is None and not failed and objective is None:
            raise InputError("give the batch's readings, or mark it as failed")
        with self._journal.editing() as record:
            return self._record(record, run or Run("the batch", {}), batch, applied, objective, failed, again)

    def tell_all(
        self, runs: Iterable[Run], *, batches: Iterable[int] | None = None, again: bool = False
    ) -> tuple[Told, ...]:
        """Record batches that ran side by side, in any order. If one is refused, none is recorded.

        batches: the numbers of their requests. By default each run's name gives it, as "batch-007" or "7" does.
        """
        runs = list(runs)
        numbers = [number_in(run.name) for run in runs] if batches is None else list(batches)
        if len(numbers) != len(runs) or None in numbers:
            raise InputError(
                f"say which batch each of the {len(runs)} runs is ({', '.join(run.name for run in runs)}): name it as "
                "its sheet is named, or give one number for each, in that order",
                "batch",
            )
        with self._journal.editing() as record:
            draft = copy.deepcopy(record)
            pairs = zip(runs, numbers, strict=True)
            told = tuple(self._record(draft, run, number, None, None, False, again) for run, number in pairs)
            record.update(draft)
            return told

    def _record(
        self,
        record: Record,
        run: Run,
        batch: int | None,
        applied: Mapping[str, Any] | None,
        objective: float | None,
        failed: bool,
        again: bool,
    ) -> Told:
        changes = {name_of(key): value for key, value in {**run.set, **(applied or {})}.items()}
        request = answered(self._setup, record, batch, {*changes, *run.logs})
        logs = {name: log for name, log in run.logs.items() if name not in changes}
        with located("applied"):
            Batch(self._setup, run.name, changes, {})
        told = Batch.of_run(self._setup, replace(run, set=changes, logs=logs), request["decisions"])
        if objective is not None:
            final = Series(np.array([told.horizon]), np.array([finite(objective, "objective")]))
            readings = {**told.readings, OBJECTIVE: final}
            told = Batch(self._setup, told.name, told.record()["applied"], readings, told.withdrawals)
        notes = () if failed else intake_notes(self._setup, replace(run, set=changes, logs=logs), told)
        if not failed:
            with located(file=run.source):
                check_told(self._learner, told, request)
                if not again:
                    refuse_twin(record, self._earlier, told)
        entry = {"number": request["number"], "kind": request["kind"], "source": run.source, "failed": failed}
        entry |= {**told.record(), "digest": told.digest}
        if "forecast" in request and self._is_as_asked(told, request):
            entry["forecast"] = request["forecast"]
        record["batches"].append(entry)
        stand_in(record, request)
        if failed and request in last_requests(record):
            reason = f"repeats batch {request['number']}, which failed"
            repeat = {**request, "number": next_number(record), "reason": reason, "repeats": request["number"]}
            record["rounds"][-1]["requests"].append(repeat)
        return replace(self._told(entry), notes=notes)

    def undo(self) -> Told:
        """Take back the last batch that was told, and all that was asked since. The journal keeps its readings."""
        with self._journal.editing() as record:
            if not record["batches"]:
                raise InputError("no batch has been told, so there is nothing to undo")
            entry = record["batches"].pop()
            record["undone"].append(entry)
            while record["rounds"] and record["rounds"][-1]["seen"] > len(record["batches"]):
                record["dropped"] += record["rounds"].pop()["requests"]
            for item in record["rounds"][-1:]:
                record["dropped"] += [r for r in item["requests"] if r.get("repeats") == entry["number"]]
                item["requests"] = [r for r in item["requests"] if r.get("repeats") != entry["number"]]
            return self._told(entry)

    def status(self) -> CampaignStatus:
        """What was told, what is open and what is recommended. It plans nothing and writes nothing."""
        record = self._journal.read()
        last = record["rounds"][-1] if record["rounds"] else {}
        notes = list(last.get("notes", []))
        if changed := self._changes(last):
            notes.append(f"The study has changed since the last plan ({changed}); the next `ask` plans anew.")
        earlier = [self._summary(batch, None, "earlier run", False) for batch in self._new_runs(record)]
        told = {entry["number"]: self._batch(entry) for entry in record["batches"] if not entry["failed"]}
        forecasts = past_forecasts(self._setup, told)
        return CampaignStatus(
            method=self.method,
            batches=(*earlier, *map(self._told, record["batches"])),
            open=tuple(map(Request.of, open_requests(record))),
            recommendation=decoded(last["recommendation"]) if last else None,
            parameters=last.get("state", {}).get("parameters", {}),
            converged=last.get("converged", False),
            changed=changed,
            notes=(*notes, *outlook_notes(forecasts, last.get("possible_gain"))),
            forecasts=forecasts,
            findings=tuple(Finding(**item) for item in last.get("findings", [])),
            possible_gain=last.get("possible_gain"),
            _model=self._setup.operation.model,
        )

    @blas.one_thread()
    def corrected_model(self) -> Model:
        """The model as the last `ask` left it: with its fitted parameters and, for `pooled`, with what it lacked."""
        record = self._journal.read()
        rounds = record["rounds"]
        if not rounds or self._changes(rounds[-1]):
            raise InputError("no plan has been made for the study as it is now; use `ask` first")
        seen = [self._batch(entry) for entry in record["batches"][: rounds[-1]["seen"]] if not entry["failed"]]
        return self._restored(rounds[-1]).corrected_model([*self._new_runs(record), *seen])

    def adequacy(self) -> Adequacy:
        """Whether fitting the parameters in `update` could settle at the best batch so far."""
        record = self._journal.read()
        batches = [*self._new_runs(record), *(self._batch(e) for e in record["batches"] if not e["failed"])]
        known = [batch for batch in batches if np.isfinite(batch.measured[0]) and batch.run.columns]
        if not known:
            raise InputError("the check needs a batch with readings and an objective; tell one, or add a [plant]")
        return adequacy_at(self._setup, min(known, key=lambda batch: self._learner.rank(batch.measured)))

    def _plan(self, count: int) -> tuple[Request, ...]:
        """`ask` without the predictions, which a simulation does not read."""
        with self._journal.editing() as record:
            self._advance(record, count)
            return tuple(map(Request.of, open_requests(record)))

    @blas.one_thread()
    def _advance(self, record: Record, count: int) -> None:
        """Plan a round, unless the last one still stands. Requests that are open go on into the new round."""
        last = record["rounds"][-1] if record["rounds"] else {}
        changed = self._changes(last)
        running = [] if changed else open_requests(record)
        has_ended = last.get("converged") and last["seen"] == len(record["batches"])
        if not changed and (len(running) >= count or has_ended):
            return
        batches = {entry["number"]: self._batch(entry) for entry in record["batches"] if not entry["failed"]}
        everything = [*self._new_runs(record), *batches.values()]
        learner = self._restored({} if changed else last)
        answers = {r["place"]: batches[r["number"]] for r in last_requests(record) if r["number"] in batches}
        if changed or not answers:
            learner.start(everything)
        else:
            learner.learn([answers[place] for place in sorted(answers)], everything)
        if changed:
            learner.notes.append(f"The study has changed ({changed}), so this plan was made anew from all batches.")
        options = self._setup.options
        converged = learner.change is not None and learner.change <= (options.tolerance or 0)
        if converged:
            learner.notes.append(
                f"Converged: the {options.stop} rule gives {learner.change:.3g}, within {options.tolerance:g}."
            )
        learner.recommendation = self._setup.decisions.allowed(learner.recommendation)
        if learner.rounds:
            learner.notes += map(str, learner.unused(learner.recommendation))
        vectors = [self._vector(request["decisions"]) for request in running]
        proposals = [] if converged else learner.propose_beside(vectors, count - len(running))
        first_place = 1 + max((request["place"] for request in running), default=-1)
        first_number = next_number(record)
        requests = [self._request(item, first_number + k, first_place + k) for k, item in enumerate(proposals)]
        plan = {
            "seen": len(record["batches"]),
            "study": self._study,
            "state": learner.save(),
            "requests": [*running, *requests],
            "recommendation": self._setup.decisions.named(learner.recommendation),
            "converged": converged,
            "notes": learner.notes,
            "findings": learner.findings,
            "possible_gain": learner.possible_gain,
        }
        record["rounds"].append(plain(plan))

    def _request(self, proposal: Proposal, number: int, place: int) -> Record:
        # Methods keep a move limit to their solvers' tolerances, and a request keeps it exactly.
        decisions = self._setup.decisions.named(self._setup.decisions.allowed(proposal.vector))
        request = {"number": number, "place": place, "kind": proposal.kind, "decisions": decisions}
        unused = () if proposal.kind == "probe" else self._learner.unused(proposal.vector)
        request["reason"] = ". ".join([proposal.reason, *map(str, unused)])
        if proposal.forecast:
            means, sds = proposal.forecast
            request |= {"predicted": self._named(means), "sd": sds[0]}
            request["forecast"] = self._named(np.column_stack([means, sds]))
        return request

    def _checked_count(self, count: int, key: str) -> int:
        if whole(count, key, 1, MOST_PARALLEL) > 1 and not self._learner.runs_side_by_side:
            raise InputError(f"{self.method} sets the size of its own rounds; remove this, or choose pooled", key)
        return count

    def _is_as_asked(self, told: Batch, request: Record) -> bool:
        decisions = self._setup.decisions
        moves = (told.vector - self._vector(request["decisions"])) / decisions.scales
        return told.settings.keys() <= decisions.kinds.keys() and bool(np.abs(moves).max() <= _AS_ASKED)

    def _restored(self, plan: Record) -> Learner:
        """The method as that round left it. It always starts from the record, so a restart changes nothing."""
        learner = self._learner
        learner.model, learner.change, learner.notes = self._setup.operation.model, None, []
        learner.findings, learner.possible_gain = [], None
        learner.load(plan.get("state", self._blank))
        return learner

    def _changes(self, plan: Record) -> str:
        return ", ".join(part for part, digest in self._study.items() if plan and plan["study"].get(part) != digest)

    def _new_runs(self, record: Record) -> list[Batch]:
        told = {entry["digest"] for entry in record["batches"]}
        return [batch for batch in self._earlier if batch.digest not in told]

    def _batch(self, entry: Record) -> Batch:
        key = entry["number"]
        if key not in self._parsed or self._parsed[key][0] != entry:
            try:
                self._parsed[key] = entry, Batch.of_record(self._setup, entry)
            except InputError as error:
                raise InputError(
                    f"batch {entry['number']} does not suit the model as it is now ({error}); restore that name, or "
                    "start a new journal"
                ) from None
        return self._parsed[key][1]

    def _vector(self, decisions: Mapping[str, Any]) -> Array:
        return self._setup.decisions.vector(decisions)

    def _named(self, outcome: Array) -> dict[str, Any]:
        return dict(zip(self._setup.outcome_names, outcome.tolist(), strict=True))

    def _told(self, entry: Record) -> Told:
        return self._summary(self._batch(entry), entry["number"], entry["kind"], entry["failed"])

    def _summary(self, batch: Batch, number: int | None, kind: str, failed: bool) -> Told:
        objective = float(batch.measured[0])
        passed = self._setup.violations(batch.measured)
        decisions = self._setup.decisions.named(batch.vector)
        return Told(number, batch.name, kind, decisions, None if np.isnan(objective) else objective, passed, failed)

    def sheet(self, request: Request) -> dict[str, list[float | None]]:
        """A blank table for a batch's readings, by column."""
        setup = self._setup
        horizon, settings = setup.decisions.settings(self._vector(request.decisions).tolist())
        times = setup.sample_times(horizon)
        columns = [item.column or name for name, item in setup.measurements.items()]
        ones = {name: Series(times, np.ones(len(times))) for name in setup.measurements}
        columns += [OBJECTIVE] * OutcomeReader(
            setup, setup.operation.model.with_values(settings), horizon, ones
        ).needs_objective
        return {"t": times.tolist(), **{column: [None] * len(times) for column in columns}}
