"""Times for a study from times in a log, of which some are only bounds."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from deo_dist.data.fitting import best_fit
from deo_dist.numerics.arrays import Array, Floats

SLICES = 1000
_ROUNDS = 50
_MOST = 20_000  # values in a fit by iteration


@dataclass(frozen=True)
class Guess:
    value: Any
    """As a study has it; an array stands for values to draw from."""
    why: str
    seen: Floats | None = None
    """For a time, the means of equally likely slices of the log's values."""


def tidy(number: float) -> float:
    return float(f"{number:.5g}")


def _slices(values: Floats, weights: Floats) -> Floats:
    """The means of equally likely slices of rising `values`. So they have the same mean, tail included."""
    shares, sums = (np.append(0, np.cumsum(each)) / weights.sum() for each in (weights, weights * values))
    return np.asarray(np.diff(np.interp(np.linspace(0, 1, SLICES + 1), shares, sums)).clip(0) * SLICES)


def duration(times: Floats, at_most: Array | None = None) -> Guess:
    """`at_most` marks times that the true one may fall short of, as where a service ended blocked."""
    count, order = len(times), np.argsort(times, kind="stable")
    times, weights = times[order], np.ones(count)
    if at_most is not None and at_most.any():  # Kaplan and Meier's estimate, from the longest down
        exact, no_longer = ~at_most[order], np.arange(1, count + 1)
        exact[0] = True
        below = np.cumprod((1 - exact / no_longer)[::-1])[::-1]
        weights = np.append(below[1:], 1.0) - below
    return _fitted(times, weights)


def between_bounds(exact: Floats, lows: Floats, highs: Floats) -> Guess:
    """From some `exact` times, and others that are known only to be over `lows` and at most `highs`.

    This is Turnbull's (1976) estimate, on the exact times: each of the others is shared out among them.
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
    """`times` are rising."""
    count, slices = len(times), _slices(times, weights)
    mean, spread = float(slices.mean()), float(slices.std())
    if spread <= 1e-3 * mean or not mean:
        return Guess(tidy(mean), f"the same in all {count:,}", slices)
    sample = (
        times if (weights == 1).all() else slices[np.linspace(0, SLICES - 1, min(count, SLICES)).astype(int)]
    )
    if (fitted := best_fit(sample)) and fitted[1] <= max(0.02, 1.2 / np.sqrt(count)):
        table = fitted[0]
        # A queue feels the mean and the spread above all, so a fit that misses either will not do.
        if abs(table.get("sd", spread) / spread - 1) <= 0.05 + 2 / np.sqrt(count):
            table |= {"mean": tidy(mean)} if "mean" in table else {}
            return Guess(
                table,
                f"the best fit to {count:,} values; Kolmogorov-Smirnov distance {fitted[1]:.3f}",
                slices,
            )
    return Guess(
        slices, f"no distribution fits the {count:,} values, so it draws from them; mean {mean:.4g}", slices
    )


def patience(waits: Floats, gave_up: Array) -> Guess:
    """Those who were served would have waited longer still, so their waits are censored."""
    count, waiting = int(gave_up.sum()), waits > 0
    why = f"from {count:,} who left; the waits of those served count as lower bounds"
    exponential = Guess({"dist": "exponential", "mean": tidy(max(waits.sum() / count, 1e-9))}, why)
    step = max(int(waiting.sum()) // _MOST, 1)
    waits, gave_up = waits[waiting][::step], gave_up[waiting][::step]
    if gave_up.sum() < 20:
        return exponential
    if np.ptp(waits[gave_up]) <= 1e-3 * waits.max():
        return Guess(tidy(waits[gave_up].mean()), f"all {count:,} who left had waited so long")
    with warnings.catch_warnings(action="ignore"):
        shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(waits, ~gave_up), floc=0)
    weibull, plain = stats.weibull_min(shape, 0, scale), stats.expon(scale=waits.sum() / gave_up.sum())
    gain = sum(
        sign * (law.logpdf(waits[gave_up]).sum() + law.logsf(waits[~gave_up]).sum())
        for sign, law in ((1, weibull), (-1, plain))
    )
    if 2 * gain > np.log(len(waits)) and 0.001 <= weibull.std() / weibull.mean() <= 100:
        return Guess({"dist": "weibull", "mean": tidy(weibull.mean()), "sd": tidy(weibull.std())}, why)
    return exponential
