"""Adjusting the limits so that a sample's optimum is likely to pass the next test.

Nothing here affects the confidence.
"""

import math
from dataclasses import replace

from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.solving.confidence.testing import Test
from deo_dist.solving.trial import MEETS

_SAMPLE_ERROR = 0.3  # margin in the sample's standard errors; its noise mostly cancels with the reference's
_TEST_ERROR = 0.7  # margin in the standard errors of the coming test
UNTIL_CONFIRMED, AFTER_FAILURE = 2.5, 1.7
"""Factors on both margins: while no design is confirmed, and after the reference fails its test."""
_LEAST_STEP = 0.05  # the share by which a limit moves after a design has missed it by an unknown amount
_WITHIN_REACH = 0.8  # a limit moves at most this share of the way to the largest design's value


def safe_limits(
    sample: Problem, reference: Test, on_sample: Outcome, top: Outcome | None, count: int, caution: float
) -> list[Limit]:
    """Return limits on the sample that a design should meet to pass a test of `count` replicates.

    `top` is the outcome of the largest design on the sample, if no design does better than that one.
    """
    trial, limits = reference.trial, []
    for limit, row in zip(sample.limits, reference.constraints, strict=True):
        # Each of these is in the metric's unit, and is positive on the good side of the limit.
        here, true = (limit.slack(outcome.metrics[limit.metric]) for outcome in (on_sample, trial.outcome))
        width = true - min(limit.slack(row["mean_low"]), limit.slack(row["mean_high"]))
        errors = _SAMPLE_ERROR / math.sqrt(sample.replicates) + _TEST_ERROR / math.sqrt(count)
        margin = width * math.sqrt(trial.replicates / count) + trial.spread(limit.metric) * errors * caution
        step = here - true + margin
        if not math.isfinite(step):
            step = here + _LEAST_STEP * limit.scale if math.isfinite(here) else 0.0
        elif row["verdict"] != MEETS:  # exclude the design that has just failed
            step = max(step, here + 1e-9 * limit.scale)
        if top:
            reach = limit.slack(top.metrics[limit.metric])
            step = min(
                step, here + _WITHIN_REACH * (reach - here) if math.isfinite(here) and reach > here else reach
            )
        else:
            step = min(step, room_for(sample, limit))
        limits.append(
            replace(limit, value=limit.value + limit.sense * (step if math.isfinite(step) else 0.0))
        )
    return within_ranges(limits, sample.limits)


def room_for(problem: Problem, limit: Limit) -> float:
    """Return the most by which a limit may be tightened. A share must stay between 0 and 1."""
    is_share = problem.study.is_share(limit.metric)
    return _WITHIN_REACH * limit.slack(1.0 if limit.sense > 0 else 0.0) if is_share else math.inf


def within_ranges(moved: list[Limit], given: list[Limit]) -> list[Limit]:
    """Return the `moved` limits, but keep the `given` ones for a metric whose two limits would cross."""
    floors = {limit.metric: limit.value for limit in moved if limit.sense > 0}
    crossed = {
        limit.metric
        for limit in moved
        if limit.sense < 0 and limit.value < floors.get(limit.metric, -math.inf)
    }
    return [old if new.metric in crossed else new for new, old in zip(moved, given, strict=True)]
