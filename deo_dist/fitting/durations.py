"""Fit a study's times to the times in a log, some of which are only bounds."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from deo_dist.data.fitting import best_fit
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.words import counted

SLICES = 1000
_ROUNDS = 50
_MOST = 20_000  # maximum number of values in an iterative fit


@dataclass(frozen=True)
class Guess:
    value: Any
    """The value as it is written in a study. An array holds values to resample."""
    why: str
    seen: Floats | None = None
    """For a time, the means of equally likely slices of the log's values."""
    observations: int = 0
    """The number of values or arrivals that the guess was estimated from, or 0 if it is not an estimate."""


def tidy(number: float) -> float:
    return float(f"{number:.5g}")


def _slices(values: Floats, weights: Floats) -> Floats:
    """Return the means of equally likely slices of sorted `values`. This keeps the mean, tail included."""
    shares, sums = (np.append(0, np.cumsum(each)) / weights.sum() for each in (weights, weights * values))
    return np.asarray(np.diff(np.interp(np.linspace(0, 1, SLICES + 1), shares, sums)).clip(0) * SLICES)


def duration(times: Floats, at_most: Array | None = None) -> Guess:
    """Fit a time. `at_most` marks values that are only upper bounds, such as services that ended blocked."""
    count, order = len(times), np.argsort(times, kind="stable")
    times, weights = times[order], np.ones(count)
    if at_most is not None and at_most.any():  # Kaplan and Meier's estimate, from the longest down
        exact, no_longer = ~at_most[order], np.arange(1, count + 1)
        exact[0] = True
        below = np.cumprod((1 - exact / no_longer)[::-1])[::-1]
        weights = np.append(below[1:], 1.0) - below
    return _fitted(times, weights)


def between_bounds(exact: Floats, lows: Floats, highs: Floats) -> Guess:
    """Fit a time to `exact` values, and to others known only to be above `lows` and at most `highs`.

    This is Turnbull's (1976) estimate: the weight of each interval is shared among the exact times in it.
    """
    times = np.sort(exact)
    firsts, ends = np.searchsorted(times, lows, "right"), np.searchsorted(times, highs, "right")
    firsts, ends = firsts[ends > firsts], ends[ends > firsts]
    weights = np.ones(len(times))
    for _ in range(_ROUNDS):
        totals = np.append(0, np.cumsum(weights))
        parts = 1 / (totals[ends] - totals[firsts])
        changes = np.bincount(firsts, parts, len(totals)) - np.bincount(ends, parts, len(totals))
        weights = 1 + weights * np.cumsum(changes)[:-1]
    return _fitted(times, weights)


def _fitted(times: Floats, weights: Floats) -> Guess:
    """Fit a constant or a distribution to sorted, weighted `times`, or else resample them."""
    count, slices = len(times), _slices(times, weights)
    mean, spread = float(slices.mean()), float(slices.std())
    if spread <= 1e-3 * mean or not mean:
        return Guess(tidy(mean), f"the same in all {counted(count, 'value')}", slices)
    sample = (
        times if (weights == 1).all() else slices[np.linspace(0, SLICES - 1, min(count, SLICES)).astype(int)]
    )
    if (fitted := best_fit(sample)) and fitted[1] <= max(0.02, 1.2 / np.sqrt(count)):
        table = fitted[0]
        # Queues depend mostly on the mean and the spread, so a fit must match both.
        if abs(table.get("sd", spread) / spread - 1) <= 0.05 + 2 / np.sqrt(count):
            table |= {"mean": tidy(mean)} if "mean" in table else {}
            return Guess(
                table,
                f"the best fit to {count:,} values; Kolmogorov-Smirnov distance {fitted[1]:.3f}",
                slices,
                count,
            )
    return Guess(
        slices,
        f"no distribution fits the {count:,} values, so the study draws from them; mean {mean:.4g}",
        slices,
        count,
    )


def patience(waits: Floats, gave_up: Array) -> Guess:
    """Fit the patience. Served jobs would have waited longer, so their waits are right-censored."""
    count, waiting = int(gave_up.sum()), waits > 0
    why = f"estimated from the {count:,} jobs that abandoned; the waits of served jobs count as lower bounds"
    exponential = Guess(
        {"dist": "exponential", "mean": tidy(max(waits.sum() / count, 1e-9))}, why, None, count
    )
    step = max(int(waiting.sum()) // _MOST, 1)
    waits, gave_up = waits[waiting][::step], gave_up[waiting][::step]
    if gave_up.sum() < 20:
        return exponential
    if np.ptp(waits[gave_up]) <= 1e-3 * waits.max():
        return Guess(tidy(waits[gave_up].mean()), f"all {count:,} jobs that abandoned had waited this long")
    with warnings.catch_warnings(action="ignore"):
        shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(waits, ~gave_up), floc=0)
    weibull, plain = stats.weibull_min(shape, 0, scale), stats.expon(scale=waits.sum() / gave_up.sum())
    gain = sum(
        sign * (law.logpdf(waits[gave_up]).sum() + law.logsf(waits[~gave_up]).sum())
        for sign, law in ((1, weibull), (-1, plain))
    )
    if 2 * gain > np.log(len(waits)) and 0.001 <= weibull.std() / weibull.mean() <= 100:
        return Guess(
            {"dist": "weibull", "mean": tidy(weibull.mean()), "sd": tidy(weibull.std())}, why, None, count
        )
    return exponential
