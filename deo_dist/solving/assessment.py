"""Completing a result after the search, with tables, notes, and intervals for the design's true values."""

import math
from typing import Any

from deo_dist.errors import DeoError, SimulationError
from deo_dist.models.base import Description
from deo_dist.models.decisions import Design
from deo_dist.models.notes import (
    EXHAUSTED,
    Broken,
    CannotFinish,
    CheaperMayDo,
    FreshError,
    Inconclusive,
    about_scenario,
    unfinished_scenarios,
)
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.requests import Describe
from deo_dist.runs.result import TABLES, Result, Simulation
from deo_dist.runtime.budget import Ledger, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving import savings
from deo_dist.solving.cautions import cautions
from deo_dist.solving.fresh import INTERVALS, Fresh, replay_notes
from deo_dist.solving.infeasible import binding_ranges
from deo_dist.solving.trial import MEETS, MISSES, Trial, severity
from deo_dist.study.metric_names import MetricName
from deo_dist.study.scenarios import scenario_names

TAIL = 0.025
AFRESH = "on fresh replicates"
_FEWEST, _USUAL = 5, 20  # fresh replicates
_MOMENT = 5e6  # draws
_CONFIDENCE = "`deo solve --confidence 0.95`"
_BUDGET = "the budget"
_NEGLIGIBLE = 0.01  # noise, as a share of the limit


def describe(problem: Problem, pool: Pool, ledger: Ledger, design: Design) -> Description:
    return Evaluator(problem, pool, ledger.aside()).answer(Describe(), design)


def broken_by(problem: Problem, design: Design) -> list[str]:
    """Return the limits that the design breaks without any simulation: sums, and the budget."""
    return problem.rules.broken(design) + [_BUDGET] * (problem.cost(design) > problem.budget)


def broken_notes(problem: Problem, design: Design) -> list[str]:
    over = f"costs more than the budget of {problem.budget:g}"
    return [
        Broken(f"The design {over if rule == _BUDGET else f'breaks {rule}'}.")
        for rule in broken_by(problem, design)
    ]


def failure_notes(problem: Problem, outcome: Outcome, where: str, notes: list[str]) -> list[str]:
    """Return a note for each scenario in which a run could not finish, unless `notes` already has one."""
    told = unfinished_scenarios(notes, scenarios := scenario_names(problem.study))
    failed = [name for name in scenarios if outcome.failed_in(name) and name not in told]
    return [about_scenario(CannotFinish.seen(where), name) for name in failed]


def attach(result: Simulation, description: Description) -> None:
    if result.design is not None:
        for name in TABLES:
            setattr(result, name, description.tables.get(name, []))
    if result.metrics is not None:
        result.metrics = result.metrics | description.metrics | result.metrics
    result.notes += description.notes.values()


def intervals(trial: Trial) -> dict[str, list[float]]:
    return {metric: list(trial.interval(metric, TAIL)) for metric in trial.problem.reported}


def assess(result: Result, search: Evaluator, ledger: Ledger, best: Outcome | None) -> None:
    """Complete `result`, as far as the time allows. `search` holds the outcomes so far."""
    problem, pool = search.problem, search.pool
    result.notes += cautions(problem, best) if best else []
    described = False
    try:
        if best or (result.status == "infeasible" and not problem.rules):
            attach(result, describe(problem, pool, ledger, best.design if best else problem.top))
        described = True
        known = Evaluator(problem, pool, ledger.aside(), known=list(search.outcomes.values()))
        if result.status == "infeasible":
            result.notes += binding_ranges(known)
            is_cheap_to_try = problem.countable and not problem.study.simulator
            if (
                is_cheap_to_try
                and problem.limits
                and problem.cost(problem.bottom) <= problem.budget < math.inf
            ):
                savings.cut_to_budget(known)
                result.closest_miss = savings.closest_miss(problem, known.outcomes.values())
        trial = (
            _add_intervals(result, Fresh(problem, pool, ledger, INTERVALS), problem, best) if best else None
        )
        if best and result.feasible and len(best.values) == problem.replicates:
            result.one_less = savings.one_less(known, best)
            result.binding_scenario = savings.binding_scenario(problem, best.metrics, result.one_less)
            result.closest_cheaper = savings.closest_cheaper(known, best)
            result.notes += _cheaper_may_do(result, trial, best) if trial else []
    except Stop as stop:
        pool.abandon()
        if stop.reason == Reason.INTERRUPTED:
            result.stopped = Reason.INTERRUPTED
        elif best and not result.intervals:
            result.notes.append(
                Inconclusive("The time limit left no room to test the design on fresh replicates.")
            )
    except DeoError as error:
        if (
            isinstance(error, SimulationError) and not described
        ):  # it failed on the sample that the proof is for
            raise
        # The search's result stands, but a verdict from the other fresh replicates does not.
        result.verdict, result.by_limit, result.intervals, result.interval_replicates = None, [], {}, 0
        pool.abandon()
        result.notes.append(FreshError.of(error))


def _add_intervals(result: Result, fresh: Fresh, problem: Problem, best: Outcome) -> Trial | None:
    if not problem.random:
        result.intervals = {metric: [best.metrics[metric]] * 2 for metric in problem.reported}
        return None
    notes = list(result.notes)

    def take(count: int) -> Trial:
        trial = fresh.trial(best.design, count)
        result.intervals, result.interval_replicates = intervals(trial), count
        result.verdict, result.by_limit, limits = judged(trial)
        result.notes = notes + _warnings(trial, best, limits) + replay_notes(problem)
        if result.verdict == MEETS and problem.study.simulator:
            result.notes = [note for note in result.notes if note != EXHAUSTED] + trial.unseen_note(2 * TAIL)
        return trial

    first = take(_FEWEST)  # so that a run that hits its time limit has at least these replicates
    # Further replicates may add a fifth to the search's own work, or about a second.
    affordable = (result.simulations + result.reused) * problem.replicates // 5
    if first.draws:
        affordable = max(affordable, int(_MOMENT / first.draws))
    return take(count) if (count := min(affordable, most_replicates(problem))) > _FEWEST else first


def judged(trial: Trial) -> tuple[str | None, list[dict[str, Any]], list[Limit]]:
    """Return the verdict, a row for each limit, and the limits themselves. The worst limit comes first."""
    verdict, rows = trial.judge(TAIL)
    ranked = sorted(zip(trial.problem.limits, rows, strict=True), key=lambda pair: severity(pair[1]))
    return verdict, [row for _, row in ranked], [limit for limit, _ in ranked]


def most_replicates(problem: Problem) -> int:
    return max(_USUAL, problem.replicates)


def _noise(trial: Trial, best: Outcome, metric: str) -> float:
    """Return how far the sample's value is likely to be from the true value."""
    seen = abs(best.metrics[metric] - trial.outcome.metrics[metric])
    return max(2 * trial.spread(metric) / math.sqrt(len(best.values)), seen)


def _warnings(trial: Trial, best: Outcome, limits: list[Limit]) -> list[str]:
    """Return advice on what to do if the design misses, or may miss, the first of `limits`."""
    problem = trial.problem
    if trial.outcome.failed:
        return failure_notes(problem, trial.outcome, AFRESH, [])
    if trial.tail_risk and trial.tail_risk.rare:
        name, each_run = min(trial.tail_risk.rare.items(), key=lambda pair: pair[1])
        if (seen := each_run * problem.replicates) < 10:
            return [_too_short(problem, f"{name} occurs only about {seen:.2g} times in it", 30 / seen)]
    if not limits or not problem.feasible(best):
        return []
    if (verdict := trial.by_interval(limit := limits[0], TAIL)) == MEETS:
        return []
    if not math.isfinite(noise := _noise(trial, best, limit.metric)):
        return []
    margin = abs(limit.value - trial.outcome.metrics[limit.metric])
    negligible, target = _NEGLIGIBLE * abs(limit.value), MetricName.parse(limit.metric).whole
    if noise <= negligible and verdict != MISSES:
        return [
            Inconclusive(f"{target} is very close to its limit. {_CONFIDENCE} finds a design with a margin.")
        ]
    factor = max((2 * noise / (max(min(margin, noise), 2 * negligible) or noise or 1)) ** 2, 4)
    why = f"its value of {target} can be off by up to {noise:.2g}"
    return [_too_short(problem, why, factor * len(best.values) / problem.replicates)]


def _cheaper_may_do(result: Result, trial: Trial, best: Outcome) -> list[str]:
    closest = result.closest_cheaper or next(iter(result.one_less), None)
    if result.verdict != MEETS or trial.problem.optimised or not (closest and closest["metric"]):
        return []
    if not 0 < closest["misses_by"] < (noise := _noise(trial, best, closest["metric"])):
        return []
    return [
        CheaperMayDo(
            f"A cheaper design may be good enough. On this sample it misses "
            f"{MetricName.parse(closest['metric']).whole} by {closest['misses_by']:.2g}, which is within the "
            f"sampling error of {noise:.2g}. {_CONFIDENCE} tests it."
        )
    ]


def _too_short(problem: Problem, why: str, factor: float) -> str:
    sample = problem.study.sample
    replicates = f"replicates = {_rounded(factor * problem.replicates):_}"
    if sample.jobs and not problem.study.simulator:
        replicates = f"jobs = {_rounded(factor * sample.jobs):_} or {replicates}"
    return Inconclusive(
        f"The study's sample is too small to choose a design reliably: {why}. "
        f"Use {_CONFIDENCE}, or set {replicates} in [sample]."
    )


def _rounded(count: float) -> int:
    """Round up to two significant digits."""
    step = 10 ** max(len(str(math.ceil(count))) - 2, 0)
    return int(math.ceil(count / step) * step)
