"""What a result says about its design beyond the search: tables, notes, and intervals for the true values."""

import math

from deo_dist.allowance import Allowance, Reason, Stop
from deo_dist.errors import InputError
from deo_dist.models.base import Description
from deo_dist.models.decisions import Design
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.requests import Describe
from deo_dist.runs.result import TABLES, Result, Simulation
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.cautions import cautions
from deo_dist.solving.fresh import INTERVALS, Fresh, replay_notes
from deo_dist.solving.trial import MEETS, MISSES, Trial

TAIL = 0.025
_FEWEST, _USUAL = 5, 20  # fresh replicates
_MOMENT = 5e6  # draws
_NEGLIGIBLE = 0.01  # noise, as a share of the limit


def describe(problem: Problem, pool: Pool, allowance: Allowance, design: Design) -> Description:
    left = Allowance(allowance.remaining, interrupted=allowance.interrupted)
    return Evaluator(problem, pool, left).answer(Describe(), design)


def attach(result: Simulation, description: Description) -> None:
    if result.design is not None:
        for name in TABLES:
            setattr(result, name, description.tables.get(name, []))
    result.notes += description.notes.values()


def intervals(trial: Trial) -> dict[str, list[float]]:
    return {metric: list(trial.interval(metric, TAIL)) for metric in trial.problem.reported}


def assess(result: Result, search: Evaluator, allowance: Allowance, best: Outcome | None) -> None:
    """Complete `result`, as far as the allowance goes. `search` holds the outcomes so far."""
    problem, pool = search.problem, search.pool
    result.notes += cautions(problem, best) if best else []
    try:
        if best or (result.status == "infeasible" and not problem.rules):
            attach(result, describe(problem, pool, allowance, best.design if best else problem.top))
        if best:
            _add_intervals(result, Fresh(problem, pool, allowance, INTERVALS), problem, best)
        if best and result.feasible and len(best.values) == problem.replicates:
            left = Allowance(allowance.remaining, interrupted=allowance.interrupted)
            known = Evaluator(problem, pool, left, known=list(search.outcomes.values()))
            result.one_less = savings.one_less(known, best)
    except Stop as stop:
        pool.abandon()
        if stop.reason == Reason.INTERRUPTED:
            result.stopped = Reason.INTERRUPTED
        elif best and not result.intervals:
            result.notes.append("The time limit left no room for intervals; `deo validate` gives them.")
    except InputError as error:  # the search's result stands, though other replicates cannot be run
        pool.abandon()
        result.notes.append(f"The design could not be run beyond its sample: {error}.")


def _add_intervals(result: Result, fresh: Fresh, problem: Problem, best: Outcome) -> None:
    if not problem.random:
        result.intervals = {metric: [best.metrics[metric]] * 2 for metric in problem.reported}
        return
    notes = list(result.notes)

    def take(count: int) -> Trial:
        trial = fresh.trial(best.design, count)
        result.intervals, result.interval_replicates = intervals(trial), count
        result.notes = notes + _warnings(trial, best) + replay_notes(problem)
        return trial

    first = take(_FEWEST)  # so that a time limit leaves at least these
    # More may add a fifth to the search's own runs, or as many as take a moment.
    affordable = (result.simulations + result.reused) * problem.replicates // 5
    if first.draws:
        affordable = max(affordable, int(_MOMENT / first.draws))
    if (count := min(affordable, most_replicates(problem))) > _FEWEST:
        take(count)


def most_replicates(problem: Problem) -> int:
    return max(_USUAL, problem.replicates)


def _warnings(trial: Trial, best: Outcome) -> list[str]:
    """If the sample is too short to decide: why, and the length that would do."""
    problem = trial.problem
    if trial.outcome.failed:
        return ["On fresh replicates this design deadlocks or overflows, so in truth it meets no target."]
    if trial.tail_risk and trial.tail_risk.rare:
        name, each_run = min(trial.tail_risk.rare.items(), key=lambda pair: pair[1])
        if (seen := each_run * problem.replicates) < 10:
            return [_too_short(problem, f"{name} comes about {seen:.2g} time(s) in it", 30 / seen)]
    found = [_warning(trial, best, limit) for limit in problem.limits]
    return [max(found, key=lambda pair: pair[0])[1]] if any(factor for factor, _ in found) else []


def _warning(trial: Trial, best: Outcome, limit: Limit) -> tuple[float, str]:
    """By what factor the sample should grow, or 0, and the words for it."""
    problem, true = trial.problem, trial.outcome.metrics[limit.metric]
    if not math.isfinite(true + best.metrics[limit.metric]):
        return 0, ""
    # How far the sample's value is apt to be from the true one.
    noise = 2 * trial.spread(limit.metric) / math.sqrt(len(best.values))
    noise = max(noise, abs(best.metrics[limit.metric] - true))
    margin, negligible = abs(limit.value - true), _NEGLIGIBLE * abs(limit.value)
    verdict = trial.by_interval(limit, TAIL)
    if verdict == MEETS and noise <= max(margin, 2 * negligible):
        return 0, ""
    low, high = trial.interval(limit.metric, TAIL)
    fact = f"the target is {limit}, and this design's true value is {low:.5g} to {high:.5g}"
    if noise <= negligible and verdict != MISSES:
        return 1, f"The design is at the edge: {fact}. `--confidence 0.95` finds one with a margin."
    factor = max((2 * noise / (max(min(margin, noise), 2 * negligible) or noise or 1)) ** 2, 4)
    why = f"{fact}, while samples of this size are off by up to {noise:.2g}"
    return factor, _too_short(problem, why, factor * len(best.values) / problem.replicates)


def _too_short(problem: Problem, why: str, factor: float) -> str:
    sample = problem.study.sample
    replicates = f"replicates = {_rounded(factor * problem.replicates):_}"
    if sample.jobs and not problem.study.simulator:
        replicates = f"jobs = {_rounded(factor * sample.jobs):_}, or {replicates},"
    return (
        f"This sample is too short to decide: {why}. About {replicates} would do; or use `--confidence 0.95`."
    )


def _rounded(count: float) -> int:
    """Up, to two digits."""
    step = 10 ** max(len(str(math.ceil(count))) - 2, 0)
    return int(math.ceil(count / step) * step)
