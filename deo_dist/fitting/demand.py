"""Estimate when cases arrive: at a steady rate, or by the hour of the day or of the week."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from deo_dist.data.calendar import runs_of
from deo_dist.data.patterns import clustering
from deo_dist.data.settings import WEEKDAYS
from deo_dist.fitting.durations import Guess, duration, tidy
from deo_dist.fitting.visits import EventLog
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.words import counted

DAY, WEEK = 24, 168
_BY_CHANCE = 1e-4


def hour_of(log: EventLog, moments: Floats, hours: int) -> Ints:
    """Return the hour of each moment, within a cycle that is `hours` long."""
    assert log.hour
    return np.asarray(np.floor(moments / log.hour) % hours, np.int64)


def coverage(log: EventLog, hours: int) -> Floats:
    """Return how many times the log observes each hour of the cycle."""
    assert log.hour and log.calendar
    first, last = (moment / log.hour for moment in log.span)
    begins = np.arange(np.floor(first), np.floor(last) + 1)
    covered = (np.minimum(begins + 1, last) - np.maximum(begins, first)) * ~np.isin(
        begins, log.calendar.unobserved
    )
    return np.asarray(np.bincount((begins % hours).astype(np.int64), covered, hours), np.float64)


def _differ(counts: Floats, expected: Floats) -> bool:
    """Whether counts are further from what is expected than chance explains, and by enough to matter."""
    counts, expected = counts[expected > 0.5], expected[expected > 0.5]
    if len(counts) < 2:
        return False
    chi_square = float(((counts - expected) ** 2 / expected).sum())
    material = chi_square - len(counts) > 0.05**2 * expected.sum()
    return bool(material and stats.chi2.sf(chi_square, len(counts) - 1) < _BY_CHANCE)


def daily_counts(log: EventLog) -> tuple[Ints, Floats]:
    """Return the index of each day that the log covers completely, and its number of arrivals."""
    assert log.hour and log.calendar
    days, clocks = np.divmod(log.visits.came, DAY * log.hour)
    first, last = int(days.min()), int(days.max())
    counts = np.bincount((days - first).astype(np.int64)).astype(np.float64)
    whole = ~np.isin(np.arange(first, last + 1), log.calendar.unobserved // DAY)
    whole[0] &= (clocks < clocks[days == first].min()).mean() < 0.03
    whole[-1] &= (clocks > clocks[days == last].max()).mean() < 0.03
    return np.arange(first, last + 1)[whole], counts[whole]


def _weekdays_differ(log: EventLog) -> bool:
    """Return whether the open weekdays differ by more than days of the same weekday do."""
    days, counts = daily_counts(log)
    by_weekday = [own for weekday in range(7) if (own := counts[days % 7 == weekday]).any()]
    if len(by_weekday) < 2 or sum(map(len, by_weekday)) < len(by_weekday) + 3:
        return False
    return bool(np.ptp(np.concatenate(by_weekday)) and stats.f_oneway(*by_weekday).pvalue < 0.003)


def _hourly_counts(log: EventLog, moments: Floats) -> tuple[Floats, Floats]:
    """Return the arrivals, and how many times the log covers the hour, each as [weekday, hour]."""
    assert log.calendar
    observed = moments[log.calendar.is_observed(moments)]
    counts = np.bincount(hour_of(log, observed, WEEK), minlength=WEEK).astype(np.float64)
    return counts.reshape(7, DAY), coverage(log, WEEK).reshape(7, DAY)


def _hours_differ(log: EventLog) -> bool:
    """Whether some weekday is closed in hours in which the others are busy."""
    counts, covered = _hourly_counts(log, log.visits.came)
    expected = covered * counts.sum(axis=0) / np.maximum(covered.sum(axis=0), 1e-9)
    return bool(((expected * (counts == 0) * (covered >= 2)).sum(axis=1) > 40).any())


def cycle_of(log: EventLog) -> int | None:
    """Return the cycle of the arrivals in hours, or None if they vary neither by hour nor by day."""
    if not log.hour:
        return None
    if any(pauses.is_weekly for pauses in log.pauses.values()):
        return WEEK
    counts, covered = _hourly_counts(log, log.visits.came)
    by_day = covered * counts.sum(axis=0) / np.maximum(covered.sum(axis=0), 1e-9)
    closed_days = ((counts.sum(axis=1) == 0) & (by_day.sum(axis=1) > 20)).any()
    if (
        log.dated
        and covered.sum() >= 6 * DAY
        and (closed_days or _weekdays_differ(log) or _hours_differ(log))
    ):
        return WEEK
    steady = covered.sum(axis=0) * counts.sum() / max(covered.sum(), 1e-9)
    return DAY if _differ(counts.sum(axis=0), steady) or busyness(log, DAY) or log.pauses else None


def busyness(log: EventLog, cycle: int) -> float | None:
    """Return the standard deviation of the daily factor on all rates, if Poisson noise cannot explain it."""
    days, counts = daily_counts(log)
    kinds = days % 7 if cycle == WEEK else np.zeros_like(days)
    is_open = np.bincount(kinds, counts)[kinds] > 0
    kinds, counts = kinds[is_open] * (cycle == WEEK and _weekdays_differ(log)), counts[is_open]
    if (freedom := len(counts) - len(np.unique(kinds))) < 3:
        return None
    expected = np.bincount(kinds, counts)[kinds] / np.bincount(kinds)[kinds]
    chi_square = float(((counts - expected) ** 2 / expected).sum())
    if stats.chi2.sf(chi_square, freedom) > 0.002:
        return None
    spread = float(np.sqrt((chi_square / freedom - 1) / expected.mean()))
    return spread if spread > 0.03 else None


def trend(log: EventLog, cycle: int | None) -> float | None:
    """Return the rise in demand over the log as a share of its mean, or None if chance explains it."""
    if cycle:
        places, counts = daily_counts(log)
        kinds = places % 7 if cycle == WEEK else np.zeros_like(places)
        usual = np.bincount(kinds, counts)[kinds] / np.bincount(kinds)[kinds]
        places, counts = places[usual > 0], counts[usual > 0] / usual[usual > 0]
    else:
        places, counts = (
            np.arange(20),
            np.histogram(log.observed_until(log.visits.came), 20)[0].astype(np.float64),
        )
    if len(counts) < 5 or not np.ptp(counts):
        return None
    line = stats.linregress(places, counts / counts.mean())
    return float(line.slope * np.ptp(places)) if line.pvalue < 0.002 else None


def hourly_rates(log: EventLog, moments: Floats, cycle: int) -> Floats:
    """Return the arrival rate in each hour.

    Similar weekdays are pooled, since each alone has few arrivals.
    """
    counts, covered = _hourly_counts(log, moments)
    # A log that ends a moment into an hour says little of that hour's rate.
    if cycle == DAY:
        return np.asarray(counts.sum(axis=0) / np.maximum(covered.sum(axis=0), 0.25))
    is_open = _hourly_counts(log, log.visits.came)[0].any(axis=1)
    shape = counts.sum(axis=0) / np.maximum(covered[is_open].sum(axis=0), 0.25)
    is_unseen = covered @ shape == 0  # an unobserved weekday is assumed to be like the others
    factors = np.where(is_unseen, 1, counts.sum(axis=1) / np.maximum(covered @ shape, 1e-9))
    pooled = np.outer(factors if _weekdays_differ(log) else is_open | is_unseen, shape)
    if _hours_differ(log) or _differ(counts.ravel(), (np.outer(factors, shape) * covered).ravel()):
        return np.where(covered > 0, counts / np.maximum(covered, 0.25), pooled).ravel()
    return pooled.ravel()


def group_size(moments: Floats) -> int:
    """Return the number of cases that always arrive together."""
    sizes = np.unique(moments, return_counts=True)[1]
    return int(usual) if (sizes == (usual := np.median(sizes))).mean() > 0.95 else 1


def arrivals_of(log: EventLog, moments: Floats, cycle: int | None, share: float, *, poisson: bool) -> Guess:
    """Return the arrivals of a source that has `share` of the cases that came at `moments`.

    With `poisson`, only their rate is used.
    """
    count = round(share * len(moments))
    if cycle and log.hour:
        rates = share * hourly_rates(log, moments, cycle) / log.hour
        since = "Monday midnight" if cycle == WEEK else "midnight"
        why = (
            f"Poisson, at each hour's mean rate from {since}; "
            f"{counted((rates == 0).sum(), 'hour has', 'hours have')} no arrivals"
        )
        table: dict[str, Any] = {"rates": [tidy(rate) for rate in rates], "period": log.hour}
        if spread := busyness(log, cycle):
            table["busyness"] = {"dist": "gamma", "mean": 1, "sd": tidy(spread)}
            table["busyness"]["estimated_from"] = int(np.count_nonzero(daily_counts(log)[1]))
            table |= {"busyness_every": DAY * log.hour} if cycle == WEEK else {}
            why += f"; whole days are busier or quieter, by {spread:.0%}"
        return Guess(table, why, observations=count)
    if poisson or share < 1 or len(moments) < 30:
        mean = log.length / len(moments) / share
        return Guess(
            {"dist": "exponential", "mean": tidy(mean or 1)},
            "taken as Poisson, at the log's rate",
            None,
            count,
        )
    moments = np.sort(moments)
    gaps = np.diff(moments)
    gaps = gaps[np.isclose(gaps, np.diff(log.observed_until(moments)))]
    found = duration(gaps)
    bursts = "; arrivals come in bursts, which independent gaps do not reproduce" if clustering(gaps) else ""
    return replace(found, why=f"the gaps between arrivals: {found.why}{bursts}")


def opening_hours(log: EventLog, cycle: int) -> str | None:
    counts = np.bincount(hour_of(log, log.visits.came, cycle), minlength=cycle)
    is_open = counts > 0.15 * counts.mean()
    if is_open.all():
        return None
    edges = runs_of(is_open)
    spans = [f"{clock(first, cycle)} to {clock(last, cycle)}" for first, last in edges.tolist()]
    return f"{counts[is_open].sum() / counts.sum():.1%} of cases come from {', '.join(spans[:14])}."


def clock(hour: int, cycle: int) -> str:
    return f"{WEEKDAYS[hour // DAY % 7]} {hour % DAY:02}:00" if cycle == WEEK else f"{hour:02}:00"
