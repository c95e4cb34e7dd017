"""One search by one method on the study's sample, and its result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from deo_dist.methods.base import Method
from deo_dist.methods.certify import back_bound, certify
from deo_dist.methods.region import listed
from deo_dist.methods.scoreboard import Bounds, Recommendation, Scoreboard
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem, shown
from deo_dist.proof.certificate import Certificate
from deo_dist.runs.result import SENSES, Result
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator, new_designs
from deo_dist.runtime.host import host
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.assessment import assess
from deo_dist.solving.history import History, Progress, Records, Watch
from deo_dist.solving.recommendation import recommended_outcome, report_recommendation
from deo_dist.solving.settings import Settings
from deo_dist.study.idle_keys import idle_keys
from deo_dist.study.metric_names import MetricName

_MOST_LISTED = 100_000  # designs
GRACE = 1.0  # seconds past a time limit, for the design's tables and intervals


@dataclass
class Hints:
    """What a command tells one of its runs, beyond the run's own settings."""

    known: dict[Design, Outcome] = field(default_factory=dict)
    """Outcomes of other runs on the same sample. The run starts with them, and adds its own."""
    start: Design | None = None
    proven: Certificate | None = None
    """The proof of the same problem with looser limits, whose cuts hold here too."""
    patient: bool = True
    assessed: bool = True
    """Whether the result gets tables, and intervals from fresh replicates."""
    strict: bool = False
    """Whether the last run of a recommended design must also fit the simulations and replications."""
    on_answers: Callable[[list[Recommendation]], None] = lambda answers: None
    """Receives the run's answers over time, before the result is saved."""


class Run:
    """A search that continues from whatever `journal` and `history` hold, and adds to them."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        settings: Settings,
        journal: Records,
        history: Records,
        ledger: Ledger,
        watch: Watch | None = None,
        hints: Hints | None = None,
    ) -> None:
        self._problem, self._pool, self._settings, self._ledger = problem, pool, settings, ledger
        self._hints = hints = hints or Hints()
        self._start, records = settings.start_in(problem), journal.read()
        self._history = History(
            history, records, ledger, pool, lambda: (self.search.taken, self._board.bounds), watch
        )
        ledger.count(reused=new_designs(records))
        self.evaluator = Evaluator(
            problem,
            pool,
            ledger,
            earlier=records,
            known=list(hints.known.values()),
            record=lambda record: journal.append({"seconds": round(self._history.seconds, 3)} | record),
        )
        self._board = Scoreboard(self.evaluator, settings.gap, self._history.bounds, self._note_bounds)
        self.search = Search(
            self.evaluator,
            self._board,
            repeat=settings.repeat,
            start=self._start or hints.start,
            known=list(hints.known),
            patient=hints.patient,
            free_sample=settings.free_sample,
        )
        self._own: tuple[Progress, Result] | None = None
        """Where the method itself ended, if a certificate had to be collected afterwards."""
        self.answers, self.seconds = self._board.answers, 0.0
        self.evidence: dict[str, dict[str, Any] | None] = {}
        """The files that are still to be saved beside the result. None deletes a file."""

    def _note_bounds(self) -> None:
        if not self._own:  # the history covers only the method's own search
            self._history.note_bounds()

    def solve(self, method: Method) -> Result:
        search, board = self.search, self._board

        def work(search: Search) -> None:
            search.evaluate([self._start] if self._start else [], gradient=True)
            method.solve(search)
            if board.lacks_certificate and not board.overruled and self._can_certify:
                self._own = self._history.now(), self._result(None)
                board.recommended = None  # the check may find a better design
                certify(search)

        if proven := self._hints.proven:
            board.prove(proven.cost or 0.0, proven.evidence)
        stopped = search.run(work)
        back_bound(search)
        self._compare_with_start()
        if board.lacks_certificate and not board.overruled:
            why = (
                "the run stopped before it had a"
                if self._can_certify
                else "real or endless decisions have no"
            )
            search.notes.append(f"The bounds meet, but {why} certificate.")
        settled = board.proven and not board.overruled
        result, last = self._result(None if settled else stopped), self._history.now()
        if self._own:
            last = replace(self._own[0], lower_bound=last.lower_bound, upper_bound=last.upper_bound)
            _set_certificate_apart(result, self._own[1])
        self._history.add(last)
        self.seconds = last.seconds
        if stopped:
            self._pool.abandon()
            if result.stopped and self._has_tried_all():
                result.details["every_design_tried"] = True
        self._hints.known.update(self.evaluator.outcomes)
        self._best = (
            report_recommendation(result, search, self.evaluator, strict=self._hints.strict)
            if board.overruled
            else board.incumbent
        )
        certificate = None if board.overruled else board.certificate
        self.evidence["certificate.json"] = certificate.to_json() if certificate else None
        result.notes += idle_keys(self._problem.study)
        return result

    def _has_tried_all(self) -> bool:
        problem, search = self._problem, self.search
        designs = listed(problem, problem.budget, min(search.taken + 1, _MOST_LISTED))
        return designs is not None and all(map(search.has_tried, map(tuple, designs.tolist())))

    def _compare_with_start(self) -> None:
        """Note why the start is infeasible, or else withdraw a recommendation that is worse than it."""
        search, problem = self.search, self._problem
        if not self._start or (start := search.seen.get(self._start)) is None or search.free_sample:
            return
        if not problem.feasible(start):
            faults = [f"breaks {rule}" for rule in problem.rules.broken(start.design)]
            faults += ["costs more than the budget"] * (problem.cost(start.design) > problem.budget)
            faults += [f"misses {MetricName.parse(limit.metric).whole}" for limit in problem.missed(start)]
            search.notes.append(
                f"The start is not feasible: it {' and '.join(dict.fromkeys(faults)) or 'fails'}."
            )
        elif self._board.overruled:
            outcome = recommended_outcome(search, self.evaluator, strict=self._hints.strict)
            if outcome is None or problem.rank(outcome) > problem.rank(start):
                search.notes.append("The design that the method recommended is worse than the start.")
                self._board.withdraw_recommendation()

    def assess(self, result: Result) -> None:
        assess(result, self.evaluator, self._ledger.aside(GRACE), self._best)

    @property
    def _can_certify(self) -> bool:
        return self._problem.countable or bool(self._problem.reductions)

    def _result(self, stopped: str | None) -> Result:
        search, problem, board, best = self.search, self._problem, self._board, self.search.incumbent
        notes, bounds = problem.model.notes + search.notes + problem.rounding_notes, board.bounds
        if board.status == "infeasible" and not board.overruled:
            notes, bounds = notes + self._why_infeasible(), Bounds()
        return Result(
            status=board.status,
            method=self._settings.method,
            objective=problem.optimised or "cost",
            sense=SENSES[problem.sense],
            value=-problem.sense * search.score if best else None,
            cost=problem.cost(best.design) if best else None,
            lower_bound=bounds.lower,
            upper_bound=bounds.upper,
            design=problem.named(best.design) if best else None,
            metrics=shown(best.metrics) if best else None,
            feasible=best is not None,
            by_target=savings.targets(problem, best) if best else [],
            binding_scenario=savings.binding_scenario(problem, best.metrics) if best else None,
            by_decision=savings.costs(problem, best) if best else [],
            closest_miss=None
            if best or board.overruled
            else savings.closest_miss(problem, self.evaluator.outcomes.values()),
            simulations=self._ledger.done["simulations"],
            reused=self._ledger.done["reused"],
            replications=self._ledger.done["replications"],
            seconds={
                "search": self._ledger.elapsed,
                **self._ledger.timed,
                "processor": self._history.processor_seconds,
            },
            details=search.details,
            host=host(),
            notes=notes,
            stopped=stopped,
        )

    def _why_infeasible(self) -> list[str]:
        problem = self._problem
        if problem.cost(problem.bottom) > problem.budget:
            return [f"The smallest design costs {problem.cost(problem.bottom):g}, more than the budget."]
        if problem.rules:
            return ["No design meets the targets and the constraints on sums at once."]
        if not problem.limits and problem.study.is_percentile(problem.optimised or ""):
            return [
                f"With every affordable design, so many jobs are lost or abandon that {problem.optimised} "
                "is infinite."
            ]
        if not problem.limits:
            return [f"No affordable design finishes a run with a finite {problem.optimised}."]
        notes, finished = [], [outcome for outcome in self.evaluator.outcomes.values() if not outcome.failed]
        for limit in problem.limits:
            values = [outcome.metrics[limit.metric] for outcome in finished]
            if values and limit.excess(best := min(values, key=limit.excess)) > 0:
                notes.append(f"No design has {limit}: the best reachable is {best:.6g}.")
        affordable = "affordable " * (problem.cost(problem.top) > problem.budget)
        return notes or [f"No {affordable}design meets all the constraints at once."]


def _set_certificate_apart(result: Result, own: Result) -> None:
    """Count as the search's work only what the method did itself, which `own` holds."""
    result.seconds["certificate"] = result.seconds["search"] - own.seconds["search"]
    result.seconds |= {name: own.seconds[name] for name in ("search", "processor")}
    result.details["certificate_simulations"] = result.simulations - own.simulations
    result.simulations, result.replications = own.simulations, own.replications
