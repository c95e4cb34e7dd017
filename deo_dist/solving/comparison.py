"""Several designs on common fresh replicates: their differences, and the demand that each can take."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.decisions import Design
from deo_dist.models.notes import is_broken, unfinished_scenarios
from deo_dist.problem import Problem, shown
from deo_dist.runs.records import Comparison
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.assessment import broken_by, describe
from deo_dist.solving.fresh import VALIDATING, Fresh
from deo_dist.solving.trial import MISSES, Trial, with_failures, worst_of
from deo_dist.solving.validation import USUAL_REPLICATES, design_notes, study_notes
from deo_dist.statistics.intervals import skewed_limits
from deo_dist.study.changes import changed
from deo_dist.study.metric_names import scenario_of, split_scenario
from deo_dist.study.sampling import DEFAULT_JOBS
from deo_dist.study.scenarios import base_of, scenario_names
from deo_dist.study.schema import WEIGHTED_SUM

Row = dict[str, Any]
WIDEST_DEMAND = 4.0
"""The demand is varied up to this many times the study's, and down to its inverse."""
_FIGURES = ("mean", "low", "high", "difference", "difference_low", "difference_high")
_DEMAND_STEP, _DEMAND_PRECISION = 1.25, 1.005
_FEWEST_FOR_DEMAND, _DRAWS_FOR_DEMAND = 10, 2e6  # replicates, and times drawn in them, at each factor


def comparison_of(
    designs: Mapping[str, tuple[Problem, Design]],
    pool: Pool,
    ledger: Ledger,
    replicates: int | None,
    confidence: float,
    earlier: Mapping[str, list[str]],
) -> Comparison:
    """Compare the designs. Each has its own problem, since it may replace fixed numbers of the study.

    `earlier` has the notes of earlier tests of some designs, since a deadlock in any of them still counts.
    """
    tail = (1 - confidence) / 2
    fresh = {name: Fresh(problem, pool, ledger, VALIDATING) for name, (problem, _) in designs.items()}
    if not any(problem.random for problem, _ in designs.values()):
        replicates = 1
    count = replicates or 0
    for name, (problem, design) in designs.items() if not replicates else ():
        pool.load(problem.model)
        count = max(count, fresh[name].enough(design, USUAL_REPLICATES, tail).replicates)
    summaries, rows, notes, first = [], [], list[str](), None
    for name, (problem, design) in designs.items():
        pool.load(problem.model)
        trial = fresh[name].trial(design, count)
        verdict, limits = trial.judge(tail)
        own_notes = design_notes(trial, describe(problem, pool, ledger, design), tail, earlier.get(name, []))
        notes += study_notes(trial, confidence) + [type(note)(f"{name}: {note}") for note in own_notes]
        unfinished = unfinished_scenarios(own_notes, scenario_names(problem.study))
        limits = with_failures(limits, unfinished)
        rows += [{"design": name} | row for row in _rows(trial, unfinished, limits, first, tail)]
        first = first or (trial, unfinished)
        try:
            most = None if unfinished else most_demand(trial, design, pool, ledger)
        except InputError as error:
            most = None
            notes.append(f"The demand was not varied. {error}.")
        breaks = broken_by(problem, design)
        by_scenario = {
            scenario: MISSES if breaks or scenario in unfinished else _verdict_in(limits, scenario)
            for scenario in scenario_names(problem.study)
        }
        summaries.append(
            {"design": name, "values": problem.named(design), "cost": problem.cost(design)}
            | {
                "verdict": MISSES if is_broken(own_notes) else verdict,
                "by_scenario": by_scenario,
                "most_demand": most,
            }
        )
    return Comparison(
        designs=summaries,
        rows=rows,
        confidence=confidence,
        replicates=count,
        simulations=len(designs),
        seconds={"simulation": sum(each.seconds for each in fresh.values())},
        notes=list(dict.fromkeys(notes)),
    )


def _verdict_in(limits: list[Row], scenario: str) -> str | None:
    return worst_of({row["verdict"] for row in limits if scenario_of(row["metric"]) == scenario})


def _rows(
    trial: Trial, unfinished: set[str], limits: list[Row], first: tuple[Trial, set[str]] | None, tail: float
) -> Iterator[Row]:
    """Yield a row for each metric. `first` is the first design's trial, with its unfinished scenarios.

    An unfinished scenario gets no figures, because they would describe only the runs that happened to finish.
    """
    for metric in shown(trial.outcome.metrics):
        scenario = scenario_of(metric)
        row: Row = {"scenario": scenario, "metric": split_scenario(metric)[0]} | dict.fromkeys(_FIGURES)
        if scenario not in unfinished:
            row["mean"] = trial.outcome.metrics[metric]
            row["low"], row["high"] = trial.interval(metric, tail)
            if first and scenario not in first[1]:
                row |= _difference(trial, first[0], metric, tail)
        yield row | {"verdict": worst_of({each["verdict"] for each in limits if each["metric"] == metric})}


def _difference(trial: Trial, first: Trial, metric: str, tail: float) -> dict[str, Any]:
    """Return the metric less that of the `first` design, with an interval from the paired replicates."""
    means = trial.outcome.metrics[metric], first.outcome.metrics.get(metric, math.nan)
    difference = low = high = None
    if np.isfinite(means).all():
        difference = low = high = means[0] - means[1]
        own, other = trial.by_replicate(metric), first.by_replicate(metric)
        # The percentiles of single replicates vary much less than a pooled one does.
        percentiles, goal = trial.problem.model.pooling.percentiles, trial.problem.study.objective
        terms = (goal and goal.weights) or {} if split_scenario(metric)[0] == WEIGHTED_SUM else {}
        has_percentile = metric in percentiles or any(map(trial.problem.study.is_percentile, terms))
        if has_percentile or not (np.isfinite(own).all() and np.isfinite(other).all()):
            low = high = None
        elif np.ptp(own - other):
            low, high = skewed_limits(own - other, tail)
    return {"difference": difference, "difference_low": low, "difference_high": high}


def most_demand(trial: Trial, design: Design, pool: Pool, ledger: Ledger) -> float | None:
    """Return the factor on the study's demand up to which the design meets its base targets, on average.

    The factor is below 1 if the design misses a target now, and 0 if less demand does not help. It is None if
    the study has no arrivals or no targets. Every run of the trial must have finished: less demand makes a
    deadlock rarer, but does not rule it out.
    """
    problem, study = trial.problem, base_of(trial.problem.study)
    if not (study.has_arrivals and problem.limits):
        return None

    replicates = min(trial.replicates, max(_FEWEST_FOR_DEMAND, int(_DRAWS_FOR_DEMAND / (trial.draws or 1))))
    has_cycle = (study.network and study.network.cycle) or any(s.cycle for s in problem.model.sources or ())

    def meets(factor: float) -> bool:
        change, sample = {"demand": factor * (study.demand or 1)}, study.sample
        if has_cycle and not sample.horizon:  # so that the run still reaches the same peaks
            change["sample.jobs"] = math.ceil(factor * (sample.jobs or DEFAULT_JOBS))
            change["sample.warmup"] = int(factor * sample.warmup)
        scaled = Problem(changed(study, change))
        pool.load(scaled.model)
        outcome = Fresh(scaled, pool, ledger, VALIDATING).trial(design, replicates).outcome
        return not (outcome.failed or scaled.missed(outcome))

    met_now = meets(1.0) if problem.study.scenario else not problem.missed(trial.outcome)
    near = 1.0
    while True:
        far = near * _DEMAND_STEP if met_now else near / _DEMAND_STEP
        far = min(max(far, 1 / WIDEST_DEMAND), WIDEST_DEMAND)
        if far == near:
            return WIDEST_DEMAND if met_now else 0.0
        if meets(far) != met_now:
            break
        near = far
    low, high = sorted((near, far))
    while high > low * _DEMAND_PRECISION:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if meets(middle) else (low, middle)
    return low
