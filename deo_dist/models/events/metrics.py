"""Compute the metrics of an event model from the tallies of a run."""

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.models.events.kernel import (
    BY_CLOSING,
    BY_WARMUP,
    LAST,
    LAST_BY_CLOSING,
    MEASURED,
    SKIPPED,
    SUM,
    WARMED,
    WHOLE_SUM,
    Tally,
)
from deo_dist.models.events.system import System
from deo_dist.numerics.arrays import Floats
from deo_dist.study.events import Metric


def measure(metric: Metric, names: list[str], system: System, tally: Tally) -> tuple[float, Floats]:
    """Return a metric's value, and its derivatives in the totals."""
    weights = np.zeros_like(tally.totals)
    if metric.rate:
        return _rate(names.index(metric.rate), system, tally, weights), weights
    for event, weight in metric.mean.items():
        measured, skipped = tally.counted[e := names.index(event), [MEASURED, SKIPPED]]
        if measured > skipped:
            weights[e, SUM] = weight / (measured - skipped)
        elif measured and system.plan.warmup:  # the event is so rare that the warm-up would remove all of it
            weights[e, WHOLE_SUM] = weight / measured
        elif measured and system.plan.horizon == np.inf:
            raise DeoError(f"sample.warmup_time leaves no execution of {event!r} to measure")
    for event, weight in metric.last.items():
        weights[names.index(event), LAST] = weight
    return float((weights * tally.totals).sum()), weights


def executions(metric: Metric, names: list[str], system: System, tally: Tally) -> int:
    """Return the number of executions behind a `mean`, which is the fewest of any of its events."""
    measured, skipped = tally.counted[[names.index(event) for event in metric.mean]][:, [MEASURED, SKIPPED]].T
    return int(np.where(measured > skipped, measured - skipped, measured if system.plan.warmup else 0).min())


def observed(e: int, system: System, tally: Tally) -> tuple[int, float]:
    """Return an event's number of executions, up to its quota, and the time until which it was observed."""
    plan, closed = system.plan, tally.moments[1]
    count, last = tally.counted[e, MEASURED], tally.totals[e, LAST]
    if closed < np.inf:
        count, last = tally.counted[e, BY_CLOSING], tally.totals[e, LAST_BY_CLOSING]
    if plan.horizon < np.inf:
        return count, plan.horizon
    if count == plan.quota[e]:
        return count, last
    # The time after a source has run out says nothing about the events that it fed.
    ended = plan.sources & (tally.executed[: len(plan.sources)] == system.net.counts)
    if ended.any():
        return count, max(last, tally.totals[ended, LAST].max())
    return count, min(closed, tally.moments[0])


def _rate(e: int, system: System, tally: Tally, weights: Floats) -> float:
    plan = system.plan
    count, until = observed(e, system, tally)
    if plan.warmup_time:
        if until <= plan.warmup_time:
            raise DeoError(f"the run is over by time {until:g}, within sample.warmup_time")
        count, since = count - tally.counted[e, BY_WARMUP], plan.warmup_time
    elif count > plan.warmup:
        count, since = count - plan.warmup, tally.totals[e, WARMED]
    else:
        since = 0.0
    if until <= since:
        return np.inf if count else 0.0
    weights[e, LAST] = -count / (until - since) ** 2
    if plan.warmup and since:
        weights[e, WARMED] = -weights[e, LAST]
    return float(count / (until - since))
