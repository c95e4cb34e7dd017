"""`deo solve --confidence`: the cheapest design that fresh replicates confirm.

Each *look* doubles the sample, and solves it for the study's limits, and for limits a little looser and
a little tighter. Those designs are then tested on replicates that nothing has used before. The answer is
wrong only if some test wrongly says `meets`, and all the tests' chances of that add up to 1 - confidence.
"""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from deo_dist.allowance import Allowance, Stop
from deo_dist.errors import InputError
from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem, shown
from deo_dist.requests import SIMULATE, Describe
from deo_dist.runs.result import Result
from deo_dist.runs.storage import JsonLines, read_json, write_json
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.fresh import MEETS, MISSES, TOO_CLOSE, fresh, judge, replay_notes, require_randomness
from deo_dist.solving.run import Progress
from deo_dist.solving.series import Series, Solved
from deo_dist.solving.session import Session
from deo_dist.solving.settings import Settings
from deo_dist.study.schema import Study

LOOKS = 4
_FRESH = 30  # replicates at the first look
_PILOT = 10


def check_confirmable(problem: Problem) -> None:
    if problem.maximize:
        raise InputError("--confidence confirms a least-cost design; for a maximum, use `deo validate`")
    if problem.replicates * 2 ** (LOOKS - 1) > 100_000:
        raise InputError("--confidence multiplies sample.replicates by 8, which is too many here")
    require_randomness(problem)


@dataclass(frozen=True)
class _Test:
    design: Design
    cost: float
    verdict: str | None
    constraints: list[dict[str, Any]]
    outcome: Outcome


class _Looks:
    def __init__(
        self, current: Session, pool: Pool, series: Series, allowance: Allowance, risk: float
    ) -> None:
        self._current, self._pool, self._series, self._allowance, self._risk = (
            current,
            pool,
            series,
            allowance,
            risk,
        )
        self.tests: dict[Design, _Test] = {}
        """The last test of each design; a confirmed one is not tested again."""
        self.last: tuple[Problem, Solved] | None = None
        self.stopped: str | None = None
        self.simulations = 0

    @property
    def best(self) -> _Test | None:
        return min((t for t in self.tests.values() if t.verdict == MEETS), key=lambda t: t.cost, default=None)

    def _fresh(self, problem: Problem, designs: list[Design], block: int, count: int) -> list[Outcome]:
        with closing(JsonLines(self._current.folder.path / f"fresh-{block}.jsonl")) as log:
            evaluator = Evaluator(
                problem,
                self._pool,
                Allowance(self._allowance.remaining, interrupted=self._allowance.interrupted),
                earlier=log.read(),
                record=log.append,
                replicates=fresh(block, count),
            )
            evaluator.submit(SIMULATE, designs)
            outcomes = [evaluator.result(design) for design in designs]
        self.simulations += evaluator.simulations
        self._series.seconds["simulation"] += evaluator.seconds
        return outcomes

    def _solve(self, problem: Problem, title: str) -> Solved:
        """A limit is shared out, so that a hard proof leaves something for the tests."""
        self._allowance.check()
        if (left := self._allowance.simulations - self._series.simulations - self.simulations) < 1:
            raise Stop("simulation limit")
        share = Allowance(
            self._allowance.remaining / 4,
            left if math.isinf(left) else max(left // 4, 1),
            self._allowance.interrupted,
        )
        return self._series.solve(problem, title, share)

    def take(self, problem: Problem, look: int) -> bool:
        """Whether this look settles it."""
        self._series.load(problem)
        title = f"{problem.replicates} replicate(s)"
        exact = self._solve(problem, title)
        self.last = problem, exact
        centre, count = exact.design or problem.top, _FRESH * 2**look
        # The pilot's spread sets how far the limits move, so it is kept apart from the test's replicates.
        [pilot] = self._fresh(problem, [centre], 2 + 2 * look, _PILOT)
        candidates = {centre}
        for name, errors in (
            ("looser", -1.5 / math.sqrt(problem.replicates)),
            ("tighter", 1.5 / math.sqrt(problem.replicates) + 4 / math.sqrt(count)),
        ):
            moved = self._solve(_moved(problem, pilot, errors), f"{title}, {name}")
            candidates.add(moved.design or problem.top)

        ceiling = self.best.cost if self.best else math.inf
        candidates |= {test.design for test in self.tests.values() if test.verdict == TOO_CLOSE}
        tested = sorted(design for design in candidates if problem.cost(design) < ceiling)
        for outcome in self._fresh(problem, tested, 3 + 2 * look, count):
            verdict, rows = judge(problem, outcome, self._risk / LOOKS / len(tested))
            self.tests[outcome.design] = _Test(
                outcome.design, problem.cost(outcome.design), verdict, rows, outcome
            )
        if exact.result.status == "infeasible" and all(t.verdict == MISSES for t in self.tests.values()):
            return True
        return self.best is not None and self.best.cost <= problem.cost(centre)


def _moved(problem: Problem, pilot: Outcome, errors: float) -> Problem:
    """`problem` with each limit tighter by so many standard deviations of a replicate."""
    table = problem.study.table()
    for limit, metric in zip(table["constraint"], problem.study.targets, strict=True):
        spread = float(pilot.values[:, problem.model.metrics.index(metric)].std(ddof=1))
        room = (limit.get("max", math.inf) - limit.get("min", -math.inf)) / 2.5
        step = min(errors * spread, room) if math.isfinite(spread) else 0.0
        limit |= {key: limit[key] + sign * step for key, sign in (("min", 1), ("max", -1)) if key in limit}
    return Problem(Study(**table), problem.model)


def confirm_in(
    current: Session,
    problem: Problem,
    method: Method,
    settings: Settings,
    allowance: Allowance,
    progress: Callable[[Progress], None] | None,
) -> Result:
    assert settings.confidence
    each = settings.model_copy(update={"confidence": None})
    with current.pool() as pool:
        method.warm_up(problem)
        series = Series(current, pool, each, method, progress)
        looks = _Looks(current, pool, series, allowance, 1 - settings.confidence)
        allowance.start()
        done = len(current.folder.progress.read())
        try:
            for look in range(LOOKS):
                larger = problem.study.with_sample(replicates=problem.replicates * 2**look)
                settled = looks.take(Problem(larger) if look else problem, look)
                if look >= done:
                    now = Progress(
                        allowance.elapsed, series.simulations, None, looks.best.cost if looks.best else None
                    )
                    current.folder.progress.append(vars(now))
                if settled:
                    break
        except Stop as stop:
            looks.stopped = str(stop)
        result = _result(problem, looks, settings, series)
        result.seconds["search"] = allowance.elapsed
        if looks.best and looks.last and looks.stopped != "interrupted":
            _relate_to_sample(result, looks.best.design, *looks.last, pool, current)
        elif looks.last and result.status == "infeasible":
            _certify(result, *looks.last, current)
    return current.conclude(result)


def _result(problem: Problem, looks: _Looks, settings: Settings, series: Series) -> Result:
    best = looks.best
    close = [t for t in looks.tests.values() if t.verdict == TOO_CLOSE and (not best or t.cost < best.cost)]
    sample = looks.last[1].result if looks.last else None
    hopeless = sample and sample.status == "infeasible" and not close and not looks.stopped
    return Result(
        status="feasible" if best else "infeasible" if hopeless else "unknown",
        method=settings.method,
        objective="cost",
        cost=best.cost if best else None,
        lower_bound=None,
        upper_bound=best.cost if best else None,
        design=problem.named(best.design) if best else None,
        metrics=shown(best.outcome.metrics) if best else None,
        feasible=best is not None,
        simulations=series.simulations + looks.simulations,
        reused=series.reused,
        seconds=series.seconds,
        confirmation={
            "confidence": settings.confidence,
            "confirmed": best is not None,
            "replicates": len(best.outcome.values) if best else 0,
            "constraints": best.constraints if best else [],
            "too_close": [
                {"cost": test.cost, "design": problem.named(test.design), "constraints": test.constraints}
                for test in sorted(close, key=lambda test: test.cost)
            ],
            "sample_run": sample and sample.run_dir,
        },
        notes=(sample.notes if sample else problem.model.notes) + replay_notes(problem),
        stopped=looks.stopped,
    )


def _relate_to_sample(
    result: Result, design: Design, problem: Problem, exact: Solved, pool: Pool, current: Session
) -> None:
    """Add what the last sample proves about the confirmed design, and its table by stage."""
    pool.load(problem.model)
    evaluator = Evaluator(problem, pool)
    outcome, bound = evaluator.result(design), exact.result.lower_bound
    result.metrics = shown(outcome.metrics)
    result.by_stage = evaluator.answer(Describe(), design).tables.get("by_stage", [])
    if not problem.feasible(outcome):
        result.notes.append("The design misses the target on the search's own, smaller sample.")
        return
    result.lower_bound = bound
    if exact.result.status == "optimal" and result.cost == exact.result.cost:
        result.status = "optimal"
        _certify(result, problem, exact, current)


def _certify(result: Result, problem: Problem, exact: Solved, current: Session) -> None:
    if (path := exact.folder.path / "certificate.json").exists():
        claim = {"design": result.design, "metrics": result.metrics, "replicates": problem.replicates}
        write_json(current.folder.path / "certificate.json", read_json(path) | claim, None)
