"""When cases come: steadily, or by the hour of the day or of the week."""

import numpy as np
from scipy import stats

from deo_dist.arrays import Floats, Ints
from deo_dist.data.patterns import clustering
from deo_dist.fitting.durations import Guess, duration, tidy
from deo_dist.fitting.visits import EventLog

DAY, WEEK = 24, 168
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_BY_CHANCE = 1e-4


def hour_of(log: EventLog, moments: Floats, hours: int) -> Ints:
    """Within a cycle of so many `hours`."""
    assert log.hour
    return np.asarray(np.floor(moments / log.hour) % hours, np.int64)


def tail_risk(log: EventLog, hours: int) -> Floats:
    """How often the log covers each hour of the cycle."""
    assert log.hour
    first, last = (moment / log.hour for moment in log.span)
    begins = np.arange(np.floor(first), np.floor(last) + 1)
    covered = np.minimum(begins + 1, last) - np.maximum(begins, first)
    return np.asarray(np.bincount((begins % hours).astype(np.int64), covered, hours), np.float64)


def _differ(counts: Floats, expected: Floats) -> bool:
    """Whether counts are further from what is expected than chance explains, and by enough to matter."""
    counts, expected = counts[expected > 0.5], expected[expected > 0.5]
    if len(counts) < 2:
        return False
    chi_square = float(((counts - expected) ** 2 / expected).sum())
    material = chi_square - len(counts) > 0.05**2 * expected.sum()
    return bool(material and stats.chi2.sf(chi_square, len(counts) - 1) < _BY_CHANCE)


def cycle_of(log: EventLog) -> int | None:
    """The hours with which arrivals repeat, if they follow the clock."""
    if not log.hour:
        return None
    arrivals, covered = log.visits.arrival[log.visits.first], tail_risk(log, WEEK).reshape(7, DAY)
    counts = np.bincount(hour_of(log, arrivals, WEEK), minlength=WEEK).reshape(7, DAY).astype(np.float64)
    by_day = covered * counts.sum(axis=0) / np.maximum(covered.sum(axis=0), 1e-9)
    # With under two weeks, a weekday cannot be told from one odd day, unless it is closed.
    closed_days = ((counts.sum(axis=1) == 0) & (by_day.sum(axis=1) > 20)).any()
    long_enough = covered.sum() >= 13 * DAY or (closed_days and covered.sum() >= 6 * DAY)
    if log.dated and long_enough and _differ(counts.sum(axis=1), by_day.sum(axis=1)):
        return WEEK
    steady = covered.sum(axis=0) * counts.sum() / max(covered.sum(), 1e-9)
    return DAY if _differ(counts.sum(axis=0), steady) else None


def arrivals_of(log: EventLog, moments: Floats, cycle: int | None, share: float = 1.0) -> Guess:
    """For a source that has such a `share` of the cases that came at `moments`."""
    if cycle and log.hour:
        covered, counts = tail_risk(log, cycle), np.bincount(hour_of(log, moments, cycle), minlength=cycle)
        # A log that ends a moment into an hour says little of that hour's rate.
        rates = share * counts / np.maximum(covered, 0.25) / log.hour
        since = "Monday midnight" if cycle == WEEK else "midnight"
        why = f"Poisson, at each hour's mean rate from {since}; {(counts == 0).sum()} hour(s) have none"
        return Guess({"rates": [tidy(rate) for rate in rates], "period": tidy(log.hour)}, why)
    if share < 1 or len(moments) < 30:
        mean = (log.span[1] - log.span[0]) / len(moments) / share
        return Guess({"dist": "exponential", "mean": tidy(mean)}, "taken as Poisson, at the log's rate")
    gaps = np.diff(np.sort(moments))
    found = duration(gaps)
    bursts = "; they come in bursts, which independent gaps leave out" if clustering(gaps) else ""
    return Guess(found.value, f"the gaps: {found.why}{bursts}")


def opening_hours(log: EventLog, cycle: int) -> str | None:
    arrivals = log.visits.arrival[log.visits.first]
    counts = np.bincount(hour_of(log, arrivals, cycle), minlength=cycle)
    is_open = counts > 0.15 * counts.mean()
    if is_open.all():
        return None
    edges = np.flatnonzero(np.diff(np.concatenate([[0], is_open, [0]]))).reshape(-1, 2)
    spans = [f"{clock(first, cycle)} to {clock(last, cycle)}" for first, last in edges.tolist()]
    return f"{counts[is_open].sum() / counts.sum():.1%} of cases come from {', '.join(spans[:14])}."


def clock(hour: int, cycle: int) -> str:
    return f"{WEEKDAYS[hour // DAY % 7]} {hour % DAY:02}:00" if cycle == WEEK else f"{hour:02}:00"
