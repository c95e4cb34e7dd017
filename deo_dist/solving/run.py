"""One run of one method on a pool, wherever it takes place, and the result that it amounts to."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from deo_dist.methods.base import Method
from deo_dist.methods.certify import back_bound, certify
from deo_dist.methods.search import Bounds, Search
from deo_dist.problem import Outcome, Problem, shown
from deo_dist.runs.folder import FORMAT
from deo_dist.runs.result import SENSES, Result
from deo_dist.runtime.budget import Allowance, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator, new_designs
from deo_dist.runtime.host import host, processor_seconds
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.assessment import assess
from deo_dist.solving.recommendation import report_recommendation
from deo_dist.solving.settings import Settings
from deo_dist.study.idle_keys import idle_keys

_GRACE = 1.0  # seconds past a time limit, for the design's tables and intervals


@dataclass(frozen=True)
class Progress:
    """Where a search stands. The bounds are on the objective."""

    seconds: float
    simulations: int
    lower_bound: float | None
    upper_bound: float | None
    replications: int | None = None
    processor_seconds: float | None = None
    """Of the search and its workers together."""


class Records(Protocol):
    def read(self) -> list[dict[str, Any]]: ...

    def append(self, record: dict[str, Any]) -> None: ...


def spent(journal: list[dict[str, Any]], history: list[dict[str, Any]]) -> Allowance:
    """What a run has used so far."""
    seconds = max((record["seconds"] for record in journal[-1:] + history[-1:]), default=0.0)
    if history and not journal:  # `--confidence` keeps its journals elsewhere
        return Allowance(
            seconds, history[-1]["simulations"], replications=history[-1].get("replications") or 0
        )
    replications = sum(record.get("replications", len(record["designs"])) for record in journal)
    return Allowance(seconds, new_designs(journal), replications=replications)


class Run:
    """Continues from whatever `journal` and `history` hold, and adds to them."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        settings: Settings,
        journal: Records,
        history: Records,
        allowance: Allowance,
        watch: Callable[[Progress], None] | None = None,
        known: Sequence[Outcome] = (),
    ) -> None:
        """`known` are outcomes on the same sample, from other runs, for the search to start with."""
        self._known = known
        self._problem, self._pool, self._settings = problem, pool, settings
        self._journal, self._history, self._allowance = journal, history, allowance
        records, rows = journal.read(), history.read()
        self._earlier_seconds = spent(records, rows).seconds
        self._noted = Bounds(rows[-1]["lower_bound"], rows[-1]["upper_bound"]) if rows else Bounds()
        self._earlier_replications = int(spent(records, rows).replications)
        self._earlier_processor = (rows[-1].get("processor_seconds") or 0.0) if rows else 0.0
        self._processor_began = processor_seconds() + pool.processor_seconds
        allowance.start()
        self.evaluator = Evaluator(
            problem, pool, allowance, earlier=records, known=known, record=self._record
        )
        self.search = Search(
            self.evaluator,
            gap=settings.gap,
            repeat=settings.repeat,
            earlier=self._noted,
            free_sample=settings.free_sample,
        )
        self.search.changed = self._note_bounds
        self._watch, self._watched = watch, 0.0
        self.evaluator.tick = self._tick

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + self._allowance.elapsed

    def _record(self, record: dict[str, Any]) -> None:
        self._journal.append({"seconds": round(self._seconds, 3)} | record)

    def _progress(self) -> Progress:
        return Progress(
            self._seconds,
            self.search.taken,
            *self.search.bounds,
            self._earlier_replications + self.evaluator.replications,
            self._earlier_processor + self._processor_seconds,
        )

    @property
    def _processor_seconds(self) -> float:
        return processor_seconds() + self._pool.processor_seconds - self._processor_began

    def _note_bounds(self) -> None:
        if self.search.bounds != self._noted:
            self._noted = self.search.bounds
            self._history.append(vars(self._progress()))
            self._tick()

    def _tick(self) -> None:
        if self._watch and time.monotonic() - self._watched > 0.1:
            self._watched = time.monotonic()
            self._watch(self._progress())

    def solve(self, method: Method, *, assessed: bool = True) -> tuple[Result, dict[str, Any] | None]:
        """The result, and the certificate of its optimum or bound. If `assessed`, it has intervals too."""
        search, problem, stopped = self.search, self._problem, None
        own_work: tuple[Progress, int] | None = None
        try:
            search.inherited = len(search.evaluate(outcome.design for outcome in self._known))
            method.solve(search)
            if search.lacks_certificate and not search.overruled and self._can_certify:
                own_work = self._progress(), self.evaluator.simulations
                search.changed = lambda: None  # the history is the method's
                search.recommended = None  # the check may find a better design
                certify(search)
        except Stop as stop:
            stopped = stop.reason
        except KeyboardInterrupt:
            stopped = Reason.INTERRUPTED
        search.end(stopped=stopped is not None)
        back_bound(search)
        if search.lacks_certificate and not search.overruled:
            why = (
                "the run stopped before it had a"
                if self._can_certify
                else "real or endless decisions have no"
            )
            search.notes.append(f"The bounds meet, but {why} certificate.")
        result = self._result(None if search.proven and not search.overruled else stopped)
        last = self._progress()
        if own_work:
            last = replace(own_work[0], lower_bound=last.lower_bound, upper_bound=last.upper_bound)
            self._set_certificate_apart(result, *own_work)
        self._history.append(vars(last))

        if stopped:
            self._pool.abandon()
        best = report_recommendation(result, search, self.evaluator) if search.overruled else search.incumbent
        if assessed and stopped != Reason.INTERRUPTED:
            left = Allowance(
                max(self._allowance.remaining, 0) + _GRACE, interrupted=self._allowance.interrupted
            )
            assess(result, self.evaluator, left, best)
        result.notes += idle_keys(problem.study)
        certificate = None if search.overruled else search.certificate
        return result, {"format": FORMAT} | certificate.to_json() if certificate else None

    def _set_certificate_apart(self, result: Result, own: Progress, simulations: int) -> None:
        """Count as the search's only what the method did itself, up to `own`."""
        searched = own.seconds - self._earlier_seconds
        result.seconds["certificate"] = result.seconds["search"] - searched
        result.seconds["search"] = searched
        result.seconds["processor"] = (own.processor_seconds or 0.0) - self._earlier_processor
        result.details["certificate_simulations"] = result.simulations - simulations
        result.simulations = simulations
        result.replications = (own.replications or 0) - self._earlier_replications

    @property
    def _can_certify(self) -> bool:
        return self._problem.countable or bool(self._problem.reductions)

    def _result(self, stopped: str | None) -> Result:
        search, problem, best = self.search, self._problem, self.search.incumbent
        notes, bounds = problem.model.notes + search.notes + problem.rounding_notes, search.bounds
        if search.status == "infeasible" and not search.overruled:
            notes, bounds = notes + self._why_infeasible(), Bounds()
        return Result(
            status=search.status,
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
            by_decision=savings.costs(problem, best) if best else [],
            simulations=self.evaluator.simulations,
            reused=self.evaluator.reused,
            replications=self.evaluator.replications,
            seconds={
                "search": self._allowance.elapsed,
                "simulation": self.evaluator.seconds,
                "master": search.master_seconds,
                "processor": self._processor_seconds,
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
        if not problem.limits:
            return [f"No affordable design gets to the end of a run with a finite {problem.optimised}."]
        notes, finished = [], [outcome for outcome in self.evaluator.outcomes.values() if not outcome.failed]
        for limit in problem.limits:
            values = [outcome.metrics[limit.metric] for outcome in finished]
            if values and limit.excess(best := min(values, key=limit.excess)) > 0:
                notes.append(f"No design has {limit}: the best reachable is {best:.6g}.")
        return notes or ["No affordable design meets all the constraints at once."]
