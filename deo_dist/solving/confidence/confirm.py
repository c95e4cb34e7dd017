"""`deo solve --confidence`: the study's own sample, the looks, and the result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from deo_dist.errors import ClusterError, DeoError
from deo_dist.methods.base import Method
from deo_dist.methods.region import by_cost
from deo_dist.methods.scoreboard import Bounds, Recommendation
from deo_dist.models.decisions import Design
from deo_dist.models.notes import (
    EXHAUSTED,
    Detail,
    FreshError,
    Unproven,
    WithinFitError,
    without_doubts,
)
from deo_dist.problem import Problem, shown
from deo_dist.runs.result import SENSES, Result
from deo_dist.runs.storage import read_json
from deo_dist.runtime.budget import Amount, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.host import host
from deo_dist.solving import savings
from deo_dist.solving.assessment import attach, describe, failure_notes
from deo_dist.solving.cautions import cautions
from deo_dist.solving.children import Solved
from deo_dist.solving.confidence.goals import procedure_for
from deo_dist.solving.confidence.scope import start_up_notes
from deo_dist.solving.confidence.searches import search_sample
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.fresh import replay_notes
from deo_dist.solving.history import History, Records, Watch
from deo_dist.solving.run import GRACE
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, MISSES
from deo_dist.study.idle_keys import idle_keys

_FIRST_SHARE = 0.25  # the share of the limits that the search on the study's own sample may use
_FIRST_SHARE_ALONE = 0.7  # the same, if there is neither a target to test nor a quick bound
_FOR_LOOKS = 0.97  # the share of the time for the looks; the rest is for the design's tables


class Confirming:
    """A `--confidence` run. It has the same interface as a `Run`."""

    def __init__(
        self,
        work: Work,
        problem: Problem,
        method: Method,
        settings: Settings,
        history: Records,
        solve_sample: Callable[[Amount, bool], Solved],
        watch: Watch | None,
    ) -> None:
        """`solve_sample` solves the study's own sample, given its limits and whether to use them up."""
        self.work, self._problem, self._solve_child = work, problem, solve_sample
        self.procedure = procedure_for(work, problem, method, settings)
        self._history = History(history, [], work.ledger, work.pool, self._standing, watch)
        self.procedure.changed = self._history.note_bounds
        self.sample: Solved | None = None
        self.stopped: Reason | None = None
        self.answers, self.seconds = list[Recommendation](), 0.0
        self.evidence: dict[str, dict[str, Any] | None] = {}

    def _standing(self) -> tuple[int, Bounds]:
        """Return the number of simulations so far, and the bounds on the true optimum."""
        procedure, done = self.procedure, self.work.ledger.done
        bound = procedure.bound if math.isfinite(procedure.bound or 0) else None
        found = -self._problem.sense * procedure.best.score if procedure.best else None
        bounds = Bounds(found, bound) if self._problem.sense > 0 else Bounds(bound, found)
        return done["simulations"] + done["reused"], bounds

    def solve(self, method: Method) -> Result:
        problem, ledger, errors = self._problem, self.work.ledger, list[str]()
        # Reserve enough of the limits to simulate the confirmed design on the study's own sample.
        whole = ledger.limits
        kept = Amount(0.0, int(whole.simulations > 2), problem.replicates)
        ledger.limits = replace(whole - kept, seconds=whole.seconds * _FOR_LOOKS)
        try:
            first = self._solve_sample(method)
            journal = self.sample.folder.journal.read() if self.sample else []
            if first := first or (
                problem.top if problem.admits(problem.top) else next(by_cost(problem), None)
            ):
                self.procedure.run(first, journal, self.sample.result if self.sample else None)
        except Stop as stop:
            self.stopped = stop.reason
        except KeyboardInterrupt:
            self.stopped = Reason.INTERRUPTED
        except DeoError as error:
            if isinstance(error, ClusterError) or not (self.sample or self.procedure.tests):
                raise
            errors.append(FreshError.of(error))
        if self.stopped or errors:
            self.work.pool.abandon()
        ledger.limits, last = whole, self._history.now()
        self._history.add(last)
        self.seconds = last.seconds
        if best := self.procedure.best:
            self.answers.append(Recommendation(best.design, ledger.charged + Amount(last.seconds)))
        self.evidence = {"confirmation.json": self.procedure.evidence(), "certificate.json": None}
        return self._result(errors)

    @property
    def infeasible_sample(self) -> bool:
        return self.sample is not None and self.sample.result.status == "infeasible"

    def _solve_sample(self, method: Method) -> Design | None:
        problem, work, procedure = self._problem, self.work, self.procedure
        # A monotone mean proves nothing about a sample.
        if problem.study.monotone_in_mean and not problem.provable:
            assumed = problem.varied(assumed_monotone=True)
            start = procedure.settings.start_in(problem)
            best = search_sample(work, assumed, method, _FIRST_SHARE, start=start, proving=False).incumbent
            return best.design if best else None
        alone = procedure.needs_only_a_search
        share = work.share(_FIRST_SHARE_ALONE if alone else _FIRST_SHARE, problem.replicates)
        # A search that cannot prove optimality would use up any limit that it is given.
        self.sample = self._solve_child(share, alone)
        work.designs = work.ledger.done["simulations"] + work.ledger.done["reused"]
        return problem.design_of(named) if (named := self.sample.result.design) else None

    def _result(self, errors: list[str]) -> Result:
        procedure, problem, ledger, best = (
            self.procedure,
            self._problem,
            self.work.ledger,
            self.procedure.best,
        )
        hopeless = self.infeasible_sample and procedure.is_hopeless and not (best or self.stopped or errors)
        claim = procedure.claim()
        sample_run = self.sample and self.sample.result.run_dir
        return Result(
            status="feasible" if best else "infeasible" if hopeless else "unknown",
            method=procedure.settings.method,
            objective=problem.optimised or "cost",
            sense=SENSES[problem.sense],
            value=-problem.sense * best.score if best else None,
            cost=problem.cost(best.design) if best else None,
            lower_bound=None,
            upper_bound=best.score if best and not problem.optimised else None,
            design=problem.named(best.design) if best else None,
            metrics=shown(best.trial.outcome.metrics) if best else None,
            feasible=best is not None,
            closest_miss=self.sample.result.closest_miss if self.sample and not best else None,
            binding_scenario=savings.binding_scenario(problem, best.trial.outcome.metrics) if best else None,
            verdict=MEETS if best and problem.limits else None,
            simulations=ledger.done["simulations"],
            intervals=procedure.intervals() if best else {},
            interval_replicates=claim["replicates"],
            reused=ledger.done["reused"],
            replications=ledger.done["replications"],
            seconds={"search": ledger.elapsed, **ledger.timed, "processor": self._history.processor_seconds},
            confirmation=claim | {"sample_run": sample_run},
            host=host(),
            notes=list(dict.fromkeys(errors + self._notes(hopeless))),
            stopped=self.stopped or procedure.short_of,
        )

    def _notes(self, hopeless: bool) -> list[str]:
        procedure, problem, best = self.procedure, self._problem, self.procedure.best
        notes = problem.model.notes + idle_keys(problem.study, confirmed=True) + replay_notes(problem)
        if self.sample and (hopeless or not self.infeasible_sample):
            about_the_sample = [*idle_keys(problem.study), EXHAUSTED]
            notes = [note for note in self.sample.result.notes if note not in about_the_sample] + notes
        if procedure.bound is not None:  # such a note is about the sample, and would seem to deny the bound
            notes = [note for note in notes if not isinstance(note, Unproven)]
        if best:
            covered = WithinFitError if problem.is_estimated else ()
            notes += [note for note in cautions(problem, best.trial.outcome) if not isinstance(note, covered)]
            notes += best.trial.caveats(best.tail)
        notes += procedure.notes(stopped=bool(self.stopped))
        if not best and self.sample and self.sample.result.design:
            notes.append(f"The best design on the study's own sample is in {self.sample.result.run_dir}.")
        if best and procedure.bound is None:
            why = procedure.no_bound or f"the run ended first ({self.stopped or 'an error'})"
            notes.append(f"There is no bound on the true optimum: {why}.")
        return notes

    def assess(self, result: Result) -> None:
        try:
            self._relate_to_sample(result)
            if best := self.procedure.best:
                ledger = self.work.ledger.aside(GRACE)
                result.notes += start_up_notes(best.trial, self._problem, self.work.pool, ledger)
        except Stop as stop:
            self.work.pool.abandon()
            result.stopped = stop.reason
        except DeoError as error:
            self.work.pool.abandon()
            result.notes.append(FreshError.of(error))

    def _relate_to_sample(self, result: Result) -> None:
        """Add what the study's own sample says about the confirmed design, or about there being none."""
        problem, pool, best, sample = self._problem, self.work.pool, self.procedure.best, self.sample
        if best is None and result.status != "infeasible":
            return
        left = self.work.ledger.aside(GRACE)
        pool.load(problem.model)
        if best:
            evaluator = Evaluator(problem, pool, left, earlier=sample.folder.journal.read() if sample else ())
            outcome = evaluator.result(best.design)
            result.simulations += left.done["simulations"]
            result.replications += left.done["replications"]
            result.metrics, result.value = shown(outcome.metrics), -problem.sense * problem.score(outcome)
            result.by_target, result.by_decision = (
                savings.targets(problem, outcome),
                savings.costs(problem, outcome),
            )
            if outcome.failed:
                failures = failure_notes(problem, outcome, "on the study's sample", [])
                result.verdict, result.feasible = MISSES, False
                result.notes = without_doubts(result.notes + failures)
            elif not problem.feasible(outcome):
                result.notes.append(
                    Detail(
                        "The figures beside the design are from the study's own, smaller sample, on which it "
                        f"misses the target. The verdict is from {best.trial.replicates:,} fresh replicates, "
                        "which are more reliable."
                    )
                )
            elif sample and not self.infeasible_sample:
                found, proven = result.value, sample.result.proven_side
                result.lower_bound, result.upper_bound = (
                    (found, proven) if problem.sense > 0 else (proven, found)
                )
                if sample.result.status == "optimal" and result.value == sample.result.value:
                    result.status = "optimal"
        if (
            sample
            and result.status != "feasible"
            and (path := sample.folder.path / "certificate.json").exists()
        ):
            claim = {"design": result.design, "cost": result.cost, "metrics": result.metrics}
            self.evidence["certificate.json"] = read_json(path) | claim
        if best or problem.admits(problem.top):
            attach(result, describe(problem, pool, left, best.design if best else problem.top))
        if best and problem.study.scenario and problem.limits:
            try:
                nearby = savings.one_less(Evaluator(problem, pool, left.aside(), known=[outcome]), outcome)
                result.binding_scenario = savings.binding_scenario(problem, outcome.metrics, nearby)
            except Stop:  # the result already names a scenario, which this would only refine
                pool.abandon()
