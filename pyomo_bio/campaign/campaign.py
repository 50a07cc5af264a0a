"""A campaign on a real plant: ask which batches to run, and tell how they went."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Unpack

import numpy as np

from pyomo_bio import progress
from pyomo_bio.arrays import Array, plain
from pyomo_bio.campaign.adequacy import Adequacy, adequacy_at
from pyomo_bio.campaign.batch import Batch, digest_of
from pyomo_bio.campaign.evolutionary import Evolutionary
from pyomo_bio.campaign.extended_correction import ExtendedCorrection
from pyomo_bio.campaign.gradient_correction import GradientCorrection, WeightedGradient
from pyomo_bio.campaign.intake import intake_notes
from pyomo_bio.campaign.journal import Journal, Record
from pyomo_bio.campaign.learner import Learner
from pyomo_bio.campaign.modifier_adaptation import ModifierAdaptation
from pyomo_bio.campaign.pooled import Pooled
from pyomo_bio.campaign.readings import OBJECTIVE, OutcomeReader
from pyomo_bio.campaign.setup import CampaignKeywords, Setup
from pyomo_bio.campaign.status import CampaignStatus, Request, Told, decoded
from pyomo_bio.campaign.two_step import TwoStep
from pyomo_bio.data.run import Run, Series, distinctly_named
from pyomo_bio.errors import InputError, finite, located, one_of
from pyomo_bio.model.decisions import HORIZON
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
_OVERRUN = 1.5  # readings later than this multiple of the batch's length point to a wrong unit of time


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
        self._blank = self._learner.save()
        self._journal = Journal(journal)
        self._earlier: list[Batch] = []
        for number, run in enumerate(distinctly_named(list(runs)), 1):
            with located(f"runs[{number}]"):
                self._earlier.append(self._with_readings(Batch.of_run(setup, run)))
        self._study = _fingerprint(setup, self._earlier)
        self._parsed: dict[int, tuple[Record, Batch]] = {}

    def ask(self) -> tuple[Request, ...]:
        """The batches to run next. Asking again gives those that are still open; none means that it has converged."""
        with self._journal.editing() as record, progress.task("the next batches"):
            self._advance(record)
            waiting = _waiting(record)
            unknown = [request for request in waiting if "predicted" not in request]
            if unknown:
                learner = self._restored(record["rounds"][-1])
                for request in unknown:
                    vector = self._vector(request["decisions"])
                    request |= plain({"predicted": self._named(learner.predict(vector)), "sd": learner.spread(vector)})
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
        run = run or Run("the batch", {})
        with self._journal.editing() as record:
            changes = {name_of(key): value for key, value in {**run.set, **(applied or {})}.items()}
            request = self._answered(record, batch, {*changes, *run.logs})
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
                    self._check(told, request)
                    if not again:
                        self._refuse_twin(record, told)
            entry = {"number": request["number"], "kind": request["kind"], "source": run.source, "failed": failed}
            entry |= {**told.record(), "digest": told.digest}
            record["batches"].append(entry)
            _stand_in(record, request)
            if failed and request in _requests(record):
                reason = f"repeats batch {request['number']}, which failed"
                repeat = {**request, "number": _next_number(record), "reason": reason, "repeats": request["number"]}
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
        return CampaignStatus(
            self.method,
            (*earlier, *map(self._told, record["batches"])),
            tuple(map(Request.of, _waiting(record))),
            decoded(last["recommendation"]) if last else None,
            last.get("state", {}).get("parameters", {}),
            last.get("converged", False),
            changed,
            tuple(notes),
        )

    def adequacy(self) -> Adequacy:
        """Whether fitting the parameters in `update` could settle at the best batch so far."""
        record = self._journal.read()
        batches = [*self._new_runs(record), *(self._batch(e) for e in record["batches"] if not e["failed"])]
        known = [batch for batch in batches if np.isfinite(batch.measured[0]) and batch.run.columns]
        if not known:
            raise InputError("the check needs a batch with readings and an objective; tell one, or add a [plant]")
        return adequacy_at(self._setup, min(known, key=lambda batch: self._learner.rank(batch.measured)))

    def _plan(self) -> tuple[Request, ...]:
        """`ask` without the predictions, which a simulation does not read."""
        with self._journal.editing() as record:
            self._advance(record)
            return tuple(map(Request.of, _waiting(record)))

    def _advance(self, record: Record) -> None:
        """Plan a round, unless the last one still stands."""
        last = record["rounds"][-1] if record["rounds"] else {}
        changed = self._changes(last)
        if last and not changed and (_waiting(record) or last["seen"] == len(record["batches"])):
            return
        batches = {entry["number"]: self._batch(entry) for entry in record["batches"] if not entry["failed"]}
        everything = [*self._new_runs(record), *batches.values()]
        learner = self._restored({} if changed else last)
        answers = {r["place"]: batches[r["number"]] for r in _requests(record) if r["number"] in batches}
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
        first, named = _next_number(record), self._setup.decisions.named
        requests = [
            {"number": first + place, "place": place, "kind": w.kind, "decisions": named(w.vector), "reason": w.reason}
            for place, w in enumerate([] if converged else learner.propose())
        ]
        plan = {"seen": len(record["batches"]), "study": self._study, "state": learner.save(), "requests": requests}
        plan |= {"recommendation": named(learner.recommendation), "converged": converged, "notes": learner.notes}
        record["rounds"].append(plain(plan))

    def _restored(self, plan: Record) -> Learner:
        """The method as that round left it. It always starts from the record, so a restart changes nothing."""
        learner = self._learner
        learner.model, learner.change, learner.notes = self._setup.operation.model, None, []
        learner.load(plan.get("state", self._blank))
        return learner

    def _changes(self, plan: Record) -> str:
        return ", ".join(part for part, digest in self._study.items() if plan and plan["study"].get(part) != digest)

    def _answered(self, record: Record, number: int | None, changes: Collection[str]) -> Record:
        """The request that a told batch answers. One that nobody asked for must state all its decisions."""
        waiting = _waiting(record)
        told = {entry["number"] for entry in record["batches"]}
        if number in told:
            raise InputError(f"batch {number} has been told already; to replace it, use `undo` first")
        if number is not None:
            asked = _ever_asked(record)
            if number not in asked:
                still = ", ".join(str(request["number"]) for request in waiting) or "none; use `ask`"
                raise InputError(f"batch {number} was never asked for (open: {still})", "batch")
            return dict(asked[number])
        if waiting:
            return waiting[0]
        if missing := [name for name in self._setup.decisions.kinds if name not in changes and name != HORIZON]:
            raise InputError(f"no batch is open; use `ask` first, or say what was applied for {', '.join(missing)}")
        return {"number": _next_number(record), "kind": "extra", "decisions": {}}

    def _check(self, told: Batch, request: Record) -> None:
        learner = self._learner
        fitted = not learner.needs_objective or (learner.estimates and request["kind"] != "probe")
        if fitted or OBJECTIVE not in told.readings:
            self._with_readings(told)
        if learner.needs_objective and np.isnan(told.measured[0]):
            raise InputError(
                f"{self.method} needs each batch's objective, which these readings do not give; add the final "
                f"readings that it rests on, or give it as `{OBJECTIVE}`"
            )

    def _refuse_twin(self, record: Record, told: Batch) -> None:
        twins = [f"batch {e['number']}" for e in record["batches"] if e["digest"] == told.digest and not e["failed"]]
        twins += [f"the run {batch.name!r}" for batch in self._earlier if batch.digest == told.digest]
        if twins and told.run.columns:
            raise InputError(
                f"these readings were told already, as {twins[0]}; if a new batch really gave the same, "
                "tell it with `again`"
            )

    def _with_readings(self, batch: Batch) -> Batch:
        measured = [batch.readings[name] for name in self._setup.measurements if name in batch.readings]
        if not measured:
            wanted = ", ".join(item.column or name for name, item in self._setup.measurements.items())
            raise InputError(f"there is no reading of {wanted}; fill in the sheet, and keep its column names")
        last = max(series.times[-1] for series in measured)
        if last > _OVERRUN * batch.horizon:
            raise InputError(
                f"the readings go on to t = {last:g}, but the batch ends at {batch.horizon:g}; check the unit of "
                f"time, or say that `{HORIZON}` was applied differently"
            )
        return batch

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

    def _named(self, outcome: Array) -> dict[str, float]:
        return dict(
            zip(
                [OBJECTIVE, *(constraint.text for constraint in self._setup.constraints)], outcome.tolist(), strict=True
            )
        )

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


def _requests(record: Record) -> list[Record]:
    return list(record["rounds"][-1]["requests"]) if record["rounds"] else []


def _waiting(record: Record) -> list[Record]:
    told = {entry["number"] for entry in record["batches"]}
    return [request for request in _requests(record) if request["number"] not in told]


def _ever_asked(record: Record) -> dict[int, Record]:
    """A new plan or an `undo` drops requests, but such a batch may be running by then; so its number stays its own."""
    asked = [*record["dropped"], *(request for plan in record["rounds"] for request in plan["requests"])]
    return {request["number"]: request for request in asked}


def _stand_in(record: Record, request: Record) -> None:
    """A batch of a dropped plan answers the open request that took its place."""
    heirs = [r for r in _waiting(record) if (r["place"], r["kind"]) == (request.get("place"), request["kind"])]
    if heirs and request not in _requests(record):
        record["dropped"].append(heirs[0])
        record["rounds"][-1]["requests"] = [request if r is heirs[0] else r for r in _requests(record)]


def _next_number(record: Record) -> int:
    return 1 + max([0, *_ever_asked(record), *(entry["number"] for entry in record["batches"])])


def _fingerprint(setup: Setup, earlier: Sequence[Batch]) -> dict[str, str]:
    """A digest of each part of the study that a plan depends on."""
    operation, model = setup.operation, setup.operation.model
    parts = {
        "the model's equations": [
            [[name, str(state.rate), state.nonnegative] for name, state in model.states.items()],
            {name: str(item.expression) for name, item in model.definitions.items()},
            [[list(map(str, e.times)), {name: str(value) for name, value in e.changes.items()}] for e in model.events],
        ],
        "the model's values": [
            [name, str(model.value_of(name)), model.bounds_of(name)]
            for name in (*model.parameters, *model.inputs, *model.states)
        ],
        "the problem": [
            [operation.sign, str(operation.final), *map(str, operation.integrands), setup.decisions.horizon],
            [
                [constraint.text for constraint in operation.path],
                [constraint.text for constraint in operation.terminal],
            ],
            plain(setup.decisions.kinds),
        ],
        "the measurements": plain(setup.measurements),
        "the method": plain(asdict(setup.options)),
        "the earlier runs": [[batch.digest, batch.record()["applied"]] for batch in earlier],
    }
    return {part: digest_of(content) for part, content in parts.items()}
