"""Detect the daily patterns and correlation that are lost when a log's values are resampled independently."""

import numpy as np

from deo_dist.data.values import DAY
from deo_dist.numerics.arrays import Array, Floats

_RUN = 20  # values in each block that `clustering` sums


def closed_gaps(moments: Floats) -> Array:
    """Mark the gaps between sorted `moments` (in seconds) that span hours with no arrivals on any day."""
    gaps, clock = np.diff(moments), np.sort(moments % DAY)
    silences = np.diff(clock, append=clock[0] + DAY)
    closing, closed = clock[np.argmax(silences)], silences.max()
    spanning = np.diff((moments - closing - closed / 2) // DAY) > 0
    # In a sparse log some hours are empty by chance.
    is_closed = closed > 3600 and (1 - closed / DAY) ** (len(clock) - 1) * len(clock) < 1e-3
    return np.asarray(spanning & is_closed & (gaps > 0))


def whole_days(moments: Floats, *, by_weekday: bool) -> tuple[list[Floats], int, int]:
    """Return each day's arrivals, the first day's number, and how many were left out as incomplete."""
    numbers = (moments // DAY).astype(np.int64)
    edges = np.searchsorted(numbers, np.arange(numbers[0] + 1, numbers[-1] + 1))
    days = np.split(moments % DAY, edges)
    if not (inner := [day for day in days[1:-1] if len(day)]):
        return days, int(numbers[0]), 0
    margin = 2 * 3600 + 3 * float(np.median(np.diff(moments)))
    like_first, like_last = (
        [day for day in alike if len(day) and by_weekday] or inner for alike in (days[7:-1:7], days[-8:0:-7])
    )
    late = days[0][0] > max(day[0] for day in like_first) + margin
    early = days[-1][-1] < min(day[-1] for day in like_last) - margin
    return days[int(late) : len(days) - int(early)], int(numbers[0] + late), int(late) + int(early)


def daily_peak(moments: Floats) -> float | None:
    """Return the busiest hour's rate as a multiple of the mean rate, or None if chance explains it."""
    hours = np.arange(moments[0] // 3600, moments[-1] // 3600 + 1)
    covered = np.minimum(hours + 1, moments[-1] / 3600) - np.maximum(hours, moments[0] / 3600)
    if covered.sum() < 3:
        return None
    expected = np.bincount((hours % 24).astype(np.int64), covered, 24) * len(moments) / covered.sum()
    counts = np.bincount((moments // 3600 % 24).astype(np.int64), minlength=24)
    clear = (counts - expected > 4.5 * np.sqrt(expected)) & (counts > 1.25 * expected) & (expected > 1)
    return float((counts[clear] / expected[clear]).max()) if clear.any() else None


def clustering(values: Floats) -> float | None:
    """Return the variance of sums of consecutive values, as a multiple of that in random order.

    The result is None unless the ratio is clearly above 1. Ranks are used, so that a few long times do not
    dominate.
    """
    if (runs := len(values) // _RUN) < 5:
        return None
    _, ties, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[ties][: runs * _RUN]
    if not ranks.var():
        return None
    ratio = float(ranks.reshape(runs, _RUN).sum(axis=1).var(ddof=1) / _RUN / ranks.var())
    return ratio if ratio > max(2, 1 + 6 * np.sqrt(2 / runs)) else None
