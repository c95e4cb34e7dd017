"""`deo solve --confidence`: the best design that fresh replicates confirm.

Each *look* doubles the sample, and solves it for the study's limits, and for limits a little looser and
a little tighter. Those designs are then tested on replicates that nothing has used before. The answer is
wrong only if some test wrongly says `meets`, and all the tests' chances of that add up to 1 - confidence.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.allowance import Allowance, Reason, Stop
from deo_dist.arrays import Floats
from deo_dist.errors import InputError
from deo_dist.methods.base import Method
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem, shown
from deo_dist.runs.result import SENSES, Result
from deo_dist.runs.storage import read_json, write_json
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.host import host
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.assessment import attach, describe, intervals
from deo_dist.solving.cautions import cautions
from deo_dist.solving.fresh import CONFIRMING, VALUING, Fresh, replay_notes, require_randomness
from deo_dist.solving.run import Progress
from deo_dist.solving.series import Place, Series, Solved
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS, MISSES, TOO_CLOSE, Trial
from deo_dist.study.schema import Study

LOOKS = 4
_FRESH = 30  # replicates at the first look
_PILOT = 10


def check_confirmable(problem: Problem) -> None:
    if problem.replicates * 2 ** (LOOKS - 1) > 100_000:
        raise InputError("--confidence multiplies sample.replicates by 8, which is too many here")
    require_randomness(problem)


@dataclass(frozen=True)
class _Test:
    trial: Trial
    tail: float
    score: float
    """The cost, or else the objective on these replicates, negated if more is better."""
    verdict: str | None
    constraints: list[dict[str, Any]]

    @property
    def design(self) -> Design:
        return self.trial.outcome.design


class _Looks:
    def __init__(self, current: Place, pool: Pool, series: Series, allowance: Allowance, risk: float) -> None:
        self._current, self._pool, self._series = current, pool, series
        self._allowance, self._risk = allowance, risk
        self.tests: dict[Design, _Test] = {}
        """The last test of each design; a confirmed one is not tested again."""
        self.last: tuple[Problem, Solved] | None = None
        self.stopped: str | None = None
        self.blocks: list[Fresh] = []

    @property
    def best(self) -> _Test | None:
        return min(
            (t for t in self.tests.values() if t.verdict == MEETS), key=lambda t: t.score, default=None
        )

    @property
    def simulations(self) -> int:
        return self._series.simulations + sum(block.simulations for block in self.blocks)

    def _block(self, problem: Problem, number: int) -> Fresh:
        journals = self._current.folder.path
        self.blocks.append(Fresh(problem, self._pool, self._allowance, number, journals))
        return self.blocks[-1]

    def _solve(self, problem: Problem, title: str) -> Solved:
        """A limit is shared out, so that a hard proof leaves something for the tests.

        Where there is no target to miss, this is the only solve, and so it gets most.
        """
        part = 0.25 if problem.limits else 0.8
        self._allowance.check()
        if (left := self._allowance.simulations - self.simulations) < 1:
            raise Stop(Reason.SIMULATIONS)
        simulations = left if math.isinf(left) else max(math.floor(left * part), 1)
        used = self._series.replications + sum(block.replications for block in self.blocks)
        if (replications := (self._allowance.replications - used) * part) < problem.replicates:
            raise Stop(Reason.REPLICATIONS)
        share = Allowance(
            self._allowance.remaining * part, simulations, self._allowance.interrupted, replications
        )
        return self._series.solve(problem, title, share)

    def take(self, problem: Problem, look: int) -> bool:
        """Whether this look settles it."""
        self._series.load(problem)
        title = f"{problem.replicates} replicate(s)"
        exact = self._solve(problem, title)
        self.last = problem, exact
        if exact.design is None and _fallback(problem) is None:
            return exact.result.status == "infeasible"
        centre, count = exact.design or problem.top, max(_FRESH * 2**look, 2 * problem.replicates)
        # The pilot's spread sets how far the limits move, so it is kept apart from the test's replicates.
        [pilot] = self._block(problem, CONFIRMING + 2 * look).trials(
            [centre], max(_PILOT, problem.replicates // 2)
        )
        spreads = np.array([pilot.spread(limit.metric) for limit in problem.limits])
        noise = 1.5 * spreads / math.sqrt(problem.replicates)
        tighter = self._tighter(problem, noise + 4 * spreads / math.sqrt(count))
        candidates = {centre}
        for name, steps in (("looser", -noise), ("tighter", tighter)) if problem.limits else ():
            moved = self._solve(_moved(problem, steps), f"{title}, {name}")
            candidates.add(moved.design or _fallback(problem) or centre)

        ceiling = self.best.score if self.best and not problem.optimised else math.inf
        candidates |= {test.design for test in self.tests.values() if test.verdict == TOO_CLOSE}
        candidates -= {test.design for test in self.tests.values() if test.verdict == MEETS}
        tested = sorted(design for design in candidates if problem.cost(design) < ceiling)
        tail = self._risk / LOOKS / max(len(tested), 1)
        for design, trial in zip(
            tested, self._block(problem, CONFIRMING + 2 * look + 1).enough(tested, count, tail), strict=True
        ):
            verdict, rows = trial.judge(tail)
            self.tests[design] = _Test(trial, tail, problem.score(trial.outcome), verdict or MEETS, rows)
        if exact.result.status == "infeasible" and all(t.verdict == MISSES for t in self.tests.values()):
            return True
        if problem.optimised:
            return self.tests[centre].verdict == MEETS
        return self.best is not None and self.best.score <= problem.cost(centre)

    def _tighter(self, problem: Problem, steps: Floats) -> Floats:
        """`steps`, but short of the unreachable, and enough to shut out the dearest design that failed."""
        failed = None if self.best else max(self.tests.values(), key=lambda test: test.score, default=None)
        left = Allowance(self._allowance.remaining, interrupted=self._allowance.interrupted)
        sample = Evaluator(problem, self._pool, left, known=list(self._series.known.values()))
        steps = steps.copy()
        for k, limit in enumerate(problem.limits):
            # Each of these is how much better than the limit a value is.
            reachable = math.inf
            if problem.bounded(limit.metric, limit.sense):
                reachable = limit.slack(sample.result(problem.top).metrics[limit.metric])
            steps[k] = min(steps[k], max(0.8 * reachable, 0.0))
            if failed and failed.constraints[k]["verdict"] != MEETS:
                here = limit.slack(sample.result(failed.design).metrics[limit.metric])
                lacking = -min(map(limit.slack, failed.trial.interval(limit.metric, failed.tail)))
                further = min(max(lacking, 0.05 * limit.scale), (reachable - here) / 2)
                steps[k] = max(steps[k], here + further) if math.isfinite(here + further) else steps[k]
        return steps


def _fallback(problem: Problem) -> Design | None:
    """What to test where a sample has no feasible design: the largest, if that is admitted."""
    return problem.top if problem.admits(problem.top) else None


def _moved(problem: Problem, steps: Floats) -> Problem:
    """`problem` with each of its limits tighter by a step. A constraint's windows all take the longest."""
    table = problem.study.table()
    for k, limit in enumerate(table["constraint"]):
        room = (limit.get("max", math.inf) - limit.get("min", -math.inf)) / 2.5
        for key, sense in (("max", -1), ("min", 1)):
            own = steps[[(each.constraint, each.sense) == (k, sense) for each in problem.limits]]
            if key in limit and "metric" in limit:
                limit[key] += sense * min(max(own.tolist(), key=abs), room)
                if problem.study.is_share(limit["metric"]):
                    limit[key] = min(max(limit[key], 0.0), 1.0)
    return Problem(Study(**table), problem.model)


def confirm(
    current: Place,
    pool: Pool,
    problem: Problem,
    method: Method,
    settings: Settings,
    allowance: Allowance,
    progress: Callable[[Progress], None] | None,
) -> Result:
    assert settings.confidence
    each = settings.model_copy(update={"confidence": None})
    method.warm_up(problem)
    series = Series(current, pool, each, method, progress, assessed=False)
    looks = _Looks(current, pool, series, allowance, 1 - settings.confidence)
    allowance.start()
    done = len(current.folder.progress.read())
    try:
        for look in range(LOOKS):
            larger = problem.study.with_sample(replicates=problem.replicates * 2**look)
            settled = looks.take(Problem(larger) if look else problem, look)
            if look >= done:
                now = Progress(
                    allowance.elapsed,
                    series.simulations,
                    None,
                    looks.best.score if looks.best and not problem.optimised else None,
                )
                current.folder.progress.append(vars(now))
            if settled:
                break
    except Stop as stop:
        looks.stopped = stop.reason
        pool.abandon()
    result = _result(problem, looks, settings, series)
    result.seconds["search"] = allowance.elapsed
    try:
        if looks.last and looks.stopped != Reason.INTERRUPTED:
            _relate_to_sample(
                result, looks.best, *looks.last, pool, current, Allowance(interrupted=allowance.interrupted)
            )
    except Stop:
        result.stopped = Reason.INTERRUPTED
    return result


def _result(problem: Problem, looks: _Looks, settings: Settings, series: Series) -> Result:
    best = looks.best
    close = [t for t in looks.tests.values() if t.verdict == TOO_CLOSE and (not best or t.score < best.score)]
    sample = looks.last[1].result if looks.last else None
    hopeless = sample and sample.status == "infeasible" and not close and not looks.stopped
    notes = (sample.notes if sample else problem.model.notes) + replay_notes(problem)
    if sample and sample.status == "infeasible" and not hopeless:
        notes = problem.model.notes + replay_notes(problem)  # the rest say why that sample had no design
    if not best and close:
        nearest = min(close, key=lambda test: test.score)
        notes += nearest.trial.notes(nearest.tail)
    if best:
        notes = notes + cautions(problem, best.trial.outcome) + best.trial.caveats(best.tail)
    return Result(
        status="feasible" if best else "infeasible" if hopeless else "unknown",
        method=settings.method,
        objective=problem.optimised or "cost",
        sense=SENSES[problem.sense],
        value=-problem.sense * best.score if best else None,
        cost=problem.cost(best.design) if best else None,
        lower_bound=None,
        upper_bound=best.score if best and not problem.optimised else None,
        design=problem.named(best.design) if best else None,
        metrics=shown(best.trial.outcome.metrics) if best else None,
        feasible=best is not None,
        simulations=looks.simulations,
        intervals=intervals(best.trial) if best else {},
        interval_replicates=best.trial.replicates if best else 0,
        reused=series.reused,
        replications=series.replications + sum(block.replications for block in looks.blocks),
        seconds=series.seconds
        | {"simulation": series.seconds["simulation"] + sum(b.seconds for b in looks.blocks)},
        confirmation={
            "confidence": settings.confidence,
            "confirmed": best is not None,
            "replicates": best.trial.replicates if best else 0,
            "constraints": best.constraints if best else [],
            "too_close": [
                {
                    "cost": problem.cost(test.design),
                    "design": problem.named(test.design),
                    "constraints": test.constraints,
                }
                for test in sorted(close, key=lambda test: test.score)
            ],
            "sample_run": sample and sample.run_dir,
        },
        host=host(),
        notes=list(dict.fromkeys(notes)),
        stopped=looks.stopped,
    )


def _relate_to_sample(
    result: Result,
    best: _Test | None,
    problem: Problem,
    exact: Solved,
    pool: Pool,
    current: Place,
    allowance: Allowance,
) -> None:
    """Add what the last sample says about the confirmed design, or about there being none."""
    if best is None and result.status != "infeasible":
        return
    pool.load(problem.model)
    if design := best.design if best else _fallback(problem):
        attach(result, describe(problem, pool, allowance, design))
    if best is None:
        _certify(result, problem, exact, current)
        return
    outcome = Evaluator(problem, pool, allowance).result(best.design)
    result.metrics, result.value = shown(outcome.metrics), -problem.sense * problem.score(outcome)
    result.by_target, result.by_decision = savings.targets(problem, outcome), savings.costs(problem, outcome)
    if problem.optimised and result.confirmation:
        # The tests chose the design partly for its luck there, so its value takes replicates of its own.
        [trial] = Fresh(problem, pool, allowance, VALUING).trials([best.design], best.trial.replicates)
        result.intervals[problem.optimised] = intervals(trial)[problem.optimised]
        result.confirmation["objective"] = trial.row(
            problem.optimised, (1 - result.confirmation["confidence"]) / 2
        )
        result.replications += trial.replicates
    if not problem.feasible(outcome):
        result.notes.append("The design misses the target on the search's own, smaller sample.")
        return
    sides = result.value, exact.result.proven_side
    result.lower_bound, result.upper_bound = sides if problem.sense > 0 else sides[::-1]
    if exact.result.status == "optimal" and result.value == exact.result.value:
        result.status = "optimal"
        _certify(result, problem, exact, current)


def _certify(result: Result, problem: Problem, exact: Solved, current: Place) -> None:
    if (path := exact.folder.path / "certificate.json").exists():
        claim = {
            "design": result.design,
            "cost": result.cost,
            "metrics": result.metrics,
            "replicates": problem.replicates,
        }
        write_json(current.folder.path / "certificate.json", read_json(path) | claim, None)
