"""`deo solve --confidence` in its folder: the study's own sample, the looks, and the result."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from deo_dist.methods.base import Method
from deo_dist.methods.region import by_cost
from deo_dist.models.decisions import Design
from deo_dist.models.notes import Unproven
from deo_dist.problem import Problem, shown
from deo_dist.runs.folder import FORMAT, RunFolder
from deo_dist.runs.result import SENSES, Result
from deo_dist.runs.storage import read_json, write_json
from deo_dist.runtime.budget import Allowance, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.host import host
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.assessment import attach, describe, intervals
from deo_dist.solving.cautions import cautions
from deo_dist.solving.confidence.claim import claim_of, evidence_of
from deo_dist.solving.confidence.procedure import MOST_LOOKS, Procedure
from deo_dist.solving.confidence.searches import search_sample
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.fresh import replay_notes
from deo_dist.solving.run import Progress
from deo_dist.solving.series import Inside, Place, Series, Solved
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, MISSES
from deo_dist.study.idle_keys import idle_keys

_FIRST_SHARE, _FIRST_SHARE_ALONE = 0.25, 0.7
"""Of the limits, for the study's own sample; and if there is neither a target to test nor a quick bound."""
_FOR_LOOKS = 0.97  # of the time; the rest is for the design's tables
_GRACE = 1.0  # seconds past a time limit, for those
_WATCH_SECONDS = 0.1


class _Confirming:
    def __init__(
        self,
        current: Place,
        pool: Pool,
        problem: Problem,
        method: Method,
        settings: Settings,
        allowance: Allowance,
    ) -> None:
        self._current, self._problem, self._method, self._allowance = current, problem, method, allowance
        # Room is kept for the confirmed design on the study's own sample.
        for_looks = replace(allowance, seconds=allowance.seconds * _FOR_LOOKS)
        for_looks.simulations -= allowance.simulations > 2
        for_looks.replications -= problem.replicates
        self.work = Work(pool, for_looks, current.folder.path / "looks")
        self.procedure = Procedure(self.work, problem, method, settings)
        self.sample: Solved | None = None
        self.stopped: Reason | None = None
        self._history = current.folder.progress.read()
        self._noted = [(row["lower_bound"], row["upper_bound"]) for row in self._history]

    def progress(self) -> Progress:
        """The bounds are on the true optimum."""
        procedure, problem, work = self.procedure, self._problem, self.work
        bound = procedure.bound if math.isfinite(procedure.bound or 0) else None
        found = -problem.sense * procedure.best.score if procedure.best else None
        lower, upper = (found, bound) if problem.sense > 0 else (bound, found)
        earlier = self._history[-1] if self._history else {}
        seconds, replications = (earlier.get(key) or 0 for key in ("seconds", "replications"))
        simulations = work.simulations + work.reused
        return Progress(
            seconds + self._allowance.elapsed, simulations, lower, upper, replications + work.replications
        )

    def note_bounds(self, *, last: bool = False) -> None:
        now = self.progress()
        if (now.lower_bound, now.upper_bound) not in self._noted or last:
            self._noted.append((now.lower_bound, now.upper_bound))
            self._current.folder.progress.append(vars(now))

    def run(self, watch: Callable[[Progress], None] | None) -> None:
        watched = 0.0

        def tick() -> None:
            nonlocal watched
            if watch and time.monotonic() - watched > _WATCH_SECONDS:
                watched = time.monotonic()
                watch(self.progress())

        def changed() -> None:
            self.note_bounds()
            if watch:
                watch(self.progress())

        self.work.tick, self.procedure.changed = tick, changed
        try:
            first = self._solve_sample(tick)
            problem, journal = self._problem, self.sample.folder.journal.read() if self.sample else []
            if first := first or (
                problem.top if problem.admits(problem.top) else next(by_cost(problem), None)
            ):
                self.procedure.run(first, journal, self.sample.result if self.sample else None)
        except Stop as stop:
            self.stopped = stop.reason
        except KeyboardInterrupt:
            self.stopped = Reason.INTERRUPTED
        if self.stopped:
            self.work.pool.abandon()

    @property
    def infeasible_sample(self) -> bool:
        return self.sample is not None and self.sample.result.status == "infeasible"

    def _solve_sample(self, tick: Callable[[], None]) -> Design | None:
        problem, work, procedure = self._problem, self.work, self.procedure
        if problem.study.monotone_in_mean and not problem.provable:  # that proves nothing about a sample
            assumed = problem.varied(assumed_monotone=True)
            best = search_sample(
                work, assumed, self._method, _FIRST_SHARE, start=None, proving=False
            ).incumbent
            return best.design if best else None
        alone = not problem.limits and procedure.bounder.objection(math.inf) is not None
        share = work.share(_FIRST_SHARE_ALONE if alone else _FIRST_SHARE, problem.replicates)
        each = procedure.settings.model_copy(update={"confidence": None, "tolerance": None})

        def count(now: Progress) -> None:
            work.simulations = now.simulations
            tick()

        # Where it cannot prove, the search would use up any limit that it is given.
        series = Series(self._current, work.pool, each, self._method, count, assessed=False, patient=alone)
        work.load(problem)
        try:
            self.sample = series.solve(problem, "the study's sample", share)
        finally:
            work.simulations, work.reused, work.replications = (
                series.simulations,
                series.reused,
                series.replications,
            )
            work.designs = series.simulations + series.reused
            work.seconds = {name: series.seconds[name] for name in work.seconds}
        return self.sample.design

    def result(self) -> Result:
        procedure, problem, work, best = self.procedure, self._problem, self.work, self.procedure.best
        all_missed = (
            all(test.verdict == MISSES for test in procedure.tests.values()) or procedure.bound == math.inf
        )
        hopeless = self.infeasible_sample and all_missed and not (best or self.stopped)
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
            verdict=MEETS if best and problem.limits else None,
            simulations=work.simulations,
            intervals=intervals(best.trial) if best else {},
            interval_replicates=best.trial.replicates if best else 0,
            reused=work.reused,
            replications=work.replications,
            seconds={"search": self._allowance.elapsed} | work.seconds,
            confirmation=claim_of(procedure) | {"sample_run": sample_run},
            host=host(),
            notes=list(dict.fromkeys(self._notes(hopeless))),
            stopped=self.stopped or procedure.short_of,
        )

    def _notes(self, hopeless: bool) -> list[str]:
        procedure, problem, best = self.procedure, self._problem, self.procedure.best
        notes = problem.model.notes + idle_keys(problem.study, confirmed=True) + replay_notes(problem)
        if self.sample and (hopeless or not self.infeasible_sample):
            idle_on_sample = idle_keys(problem.study)
            notes = [note for note in self.sample.result.notes if note not in idle_on_sample] + notes
        if procedure.bound is not None:  # that is about the sample, and would seem to deny the bound
            notes = [note for note in notes if not isinstance(note, Unproven)]
        if best:
            notes += cautions(problem, best.trial.outcome) + best.trial.caveats(best.tail)
        elif close := procedure.too_close:
            notes += close[0].trial.notes(close[0].tail)
        elif failed := [test for test in procedure.tests.values() if test.trial.outcome.failed]:
            notes.append(f"{len(failed)} of the {len(procedure.tests)} designs tested had a deadlock.")
        if best and procedure.bound is None:
            why = procedure.no_bound or f"the run ended first ({self.stopped})"
            notes.append(f"There is no bound on the true optimum: {why}.")
        elif best and procedure.looks == MOST_LOOKS and not (procedure.settled or self.stopped):
            notes.append(
                f"The gap is still above the tolerance after {procedure.looks} looks, which is the most."
            )
        return notes

    def relate_to_sample(self, result: Result) -> None:
        """Add what the study's own sample says about the confirmed design, or about there being none."""
        problem, pool, best, sample = self._problem, self.work.pool, self.procedure.best, self.sample
        if best is None and result.status != "infeasible":
            return
        left = Allowance(max(self._allowance.remaining, 0) + _GRACE, interrupted=self._allowance.interrupted)
        self.work.load(problem)
        if best:
            evaluator = Evaluator(problem, pool, left, earlier=sample.folder.journal.read() if sample else ())
            outcome = evaluator.result(best.design)
            result.simulations += evaluator.simulations
            result.replications += evaluator.replications
            result.metrics, result.value = shown(outcome.metrics), -problem.sense * problem.score(outcome)
            result.by_target, result.by_decision = (
                savings.targets(problem, outcome),
                savings.costs(problem, outcome),
            )
            if not problem.feasible(outcome):
                result.notes.append("The design misses the target on the study's own, smaller sample.")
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
            write_json(self._current.folder.path / "certificate.json", read_json(path) | claim, None)
        if best or problem.admits(problem.top):
            attach(result, describe(problem, pool, left, best.design if best else problem.top))


def confirm(
    current: Place,
    pool: Pool,
    problem: Problem,
    method: Method,
    settings: Settings,
    allowance: Allowance,
    progress: Callable[[Progress], None] | None,
) -> Result:
    method.warm_up(problem)
    allowance.start()
    confirming = _Confirming(current, pool, problem, method, settings, allowance)
    confirming.run(progress)
    confirming.note_bounds(last=True)
    result, path = confirming.result(), current.folder.path
    evidence: dict[str, Any] = {"format": FORMAT} | evidence_of(confirming.procedure)
    write_json(path / "confirmation.json", evidence, None)
    (path / "certificate.json").unlink(missing_ok=True)  # an earlier sitting's was for another design
    try:
        if confirming.stopped != Reason.INTERRUPTED:
            confirming.relate_to_sample(result)
    except Stop as stop:
        pool.abandon()
        result.stopped = stop.reason
    return result


class ConfirmedSeries(Series):
    """Each of its solves is a `--confidence` run, with a risk of its own."""

    def _run(
        self, problem: Problem, folder: RunFolder, allowance: Allowance, easier: Solved | None
    ) -> Result:
        with folder.held():
            place = Inside(folder, self._current.tracker)
            return confirm(
                place, self._pool, problem, self._method, self._settings, allowance, self._progress
            )
