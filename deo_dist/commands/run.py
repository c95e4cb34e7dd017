"""One run of one method on a pool, wherever it takes place, and the result that it amounts to."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Protocol

from pydantic import Field

from deo_dist.methods.base import Method
from deo_dist.methods.search import Search
from deo_dist.models.base import merged
from deo_dist.models.declared import contradiction
from deo_dist.problem import Outcome, PathCut, Problem
from deo_dist.runs.certificate import certificate
from deo_dist.runs.journal import from_records, to_record
from deo_dist.runs.result import Result, Status
from deo_dist.runtime.budget import Budget, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.study.section import Count, Positive, Real, Section, Whole

Confidence = Annotated[Real, Field(ge=0.5, lt=1)]


class Settings(Section):
    """How to solve a study."""

    method: str = "deo"
    options: Mapping[str, Any] = {}
    time_limit: Positive | None = None
    max_simulations: Count | None = None
    gap: Annotated[Real, Field(ge=0, lt=1)] = 0.0
    confidence: Confidence | None = None
    repeat: Whole = 0
    """Which of several runs of a random method on one sample this is."""

    def budget(self, interrupted: Callable[[], bool] = lambda: False) -> Budget:
        return Budget(self.time_limit or math.inf, self.max_simulations or math.inf, interrupted)


@dataclass(frozen=True)
class Progress:
    """Where a search stands. The bounds are on the objective."""

    seconds: float
    simulations: int
    lower_bound: float | None
    upper_bound: float | None


class Records(Protocol):
    def read(self) -> list[dict[str, Any]]: ...

    def append(self, record: dict[str, Any]) -> None: ...


def spent(journal: list[dict[str, Any]], history: list[dict[str, Any]]) -> tuple[float, int]:
    """The seconds and simulations that a run has used so far."""
    seconds = max((record["seconds"] for record in journal[-1:] + history[-1:]), default=0.0)
    return seconds, sum(len(record["designs"]) for record in journal)


class Run:
    """Continues from whatever `journal` and `history` hold, and adds to them."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        settings: Settings,
        journal: Records,
        history: Records,
        budget: Budget,
        watch: Callable[[Progress], None] | None = None,
        known: Sequence[Outcome] = (),
    ) -> None:
        """`known` are outcomes on the same sample, from other runs, for the search to start with."""
        self._known = known
        self._problem, self._settings, self._journal, self._history = problem, settings, journal, history
        records, rows = journal.read(), history.read()
        self._earlier_seconds = spent(records, rows)[0]
        self._best = rows[-1] if rows else {"lower_bound": None, "upper_bound": None}
        earlier = [*known, *from_records(problem, records)]
        self._budget = budget
        budget.start()
        self.evaluator = Evaluator(problem, pool, self._budget, earlier=earlier, record=self._record)
        self.search = Search(self.evaluator, gap=settings.gap, repeat=settings.repeat)
        self.search.changed = self._note_bounds
        self._watch, self._watched = watch, 0.0
        self.evaluator.tick = self._tick

    def _record(self, batch: list[Outcome | PathCut]) -> None:
        if batch:
            self._journal.append(to_record(batch, self._earlier_seconds + self._budget.elapsed))

    def _progress(self) -> Progress:
        """The best bounds so far, including those that a resumed search has yet to retrace."""
        search = self.search
        proven = None if search.bound is None or math.isinf(search.bound) else search.bound
        found = search.score if search.incumbent else None
        low, high = (_negated(found), _negated(proven)) if self._problem.maximize else (proven, found)
        return Progress(
            self._earlier_seconds + self._budget.elapsed,
            search.taken,
            max((v for v in (low, self._best["lower_bound"]) if v is not None), default=None),
            min((v for v in (high, self._best["upper_bound"]) if v is not None), default=None),
        )

    def _note_bounds(self) -> None:
        now = vars(self._progress())
        if any(now[name] != self._best[name] for name in ("lower_bound", "upper_bound")):
            self._best = now
            self._history.append(now)
            self._tick()

    def _tick(self) -> None:
        if self._watch and time.monotonic() - self._watched > 0.1:
            self._watched = time.monotonic()
            self._watch(self._progress())

    def solve(self, method: Method, *, describe: bool = True) -> tuple[Result, dict[str, Any] | None]:
        """The result and, if it is proven, its certificate."""
        search, problem, stopped = self.search, self._problem, None
        try:
            search.evaluate(outcome.design for outcome in self._known)
            method.solve(search)
        except (Stop, KeyboardInterrupt) as stop:
            stopped = str(stop) if isinstance(stop, Stop) else "interrupted"
            search.take_the_rest()
        seconds = {"search": self._budget.elapsed, "simulation": self.evaluator.seconds}
        self._check_declaration()
        last = self._progress()
        self._history.append(vars(last))

        best, status = search.incumbent, self._status()
        if stopped and status in (
            "optimal",
            "infeasible",
        ):  # the bounds met, but the certificate is unfinished
            status = "feasible" if best else "unknown"
        result = Result(
            status=status,
            method=self._settings.method,
            objective=problem.maximize or "cost",
            cost=problem.cost(best.design) if best else None,
            lower_bound=None if status == "infeasible" else last.lower_bound,
            upper_bound=None if status == "infeasible" else last.upper_bound,
            design=problem.named(best.design) if best else None,
            metrics=shown(best.metrics) if best else None,
            feasible=best is not None,
            simulations=self.evaluator.simulations,
            reused=self.evaluator.reused - len(self._known),
            seconds=seconds | {"master": search.master_seconds},
            details=search.details,
            notes=problem.model.notes
            + search.notes
            + (self._why_infeasible() if status == "infeasible" else []),
            stopped=stopped,
        )
        shown_design = best.design if best else problem.top if status == "infeasible" else None
        if describe and shown_design is not None and stopped != "interrupted":
            try:
                description = merged(self.evaluator.describe(shown_design))
                result.by_stage = description.rows if best else []
                result.notes += description.notes
            except Stop:
                result.stopped = "interrupted"
        proven = status in ("optimal", "infeasible") and search.certified
        return result, certificate(problem, result, search.evidence) if proven else None

    def _check_declaration(self) -> None:
        """Where monotonicity is the user's word, say so, or withdraw the bound if a result denies it."""
        search, model = self.search, self._problem.model
        results = {design: outcome.metrics for design, outcome in self.evaluator.outcomes.items()}
        if found := contradiction(model, results):
            search.notes.append(f"{found}. No bound or proof is claimed.")
            search.bound = None
            self._best = {"lower_bound": None, "upper_bound": None}
        elif model.declared and search.bound is not None:
            search.notes.append("The proof rests on the study's `monotone = true`; no result contradicts it.")

    def _status(self) -> Status:
        search = self.search
        complete = search.bound is not None and (
            search.bound >= search.score
            or (search.incumbent and search.score - search.bound <= self._problem.tolerance(search.score))
        )
        if search.incumbent:
            return "optimal" if complete else "feasible"
        return "infeasible" if complete else "unknown"

    def _why_infeasible(self) -> list[str]:
        problem = self._problem
        if problem.cost(problem.bottom) > problem.budget:
            return [f"The smallest design costs {problem.cost(problem.bottom):g}, more than the budget."]
        notes = []
        for limit in problem.limits:
            values = [outcome.metrics[limit.metric] for outcome in self.evaluator.outcomes.values()]
            if values and limit.excess(best := min(values, key=limit.excess)) > 0:
                notes.append(f"No design has {limit}: the best reachable is {best:.6g}.")
        return notes or ["No affordable design meets all the constraints at once."]


def _negated(value: float | None) -> float | None:
    return None if value is None else -value


def shown(metrics: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in metrics.items() if not name.startswith("_")}
